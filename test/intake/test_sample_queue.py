"""Which of a sensor's samples go with which keyframe."""

from rotavg_ros.intake.sensors.sample_queue import Keyframe, Sample, SampleQueue
from rotavg_ros.intake.sensors.usage import Usage
from rotavg_ros.intake.stamps import SECOND_NS


def test_after_the_clock_has_gone_back_a_keyframe_waits_for_its_sample():
    queue = SampleQueue(Usage("fix"))
    for second in 100, 110, 5:  # The old period says nothing of the new stream.
        queue.add_sample(Sample(second * SECOND_NS, "", second))
    queue.add_keyframe(Keyframe("a", 6 * SECOND_NS, None))
    assert not list(queue.pop_pairs())
    queue.add_sample(Sample(6 * SECOND_NS, "", 6))
    ((keyframe, samples),) = queue.pop_pairs()
    assert keyframe.key == "a" and [sample.measurement for sample in samples] == [6]
