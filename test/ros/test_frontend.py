"""Rendered images through the front-end node and the back-end node, over DDS."""

import os
import signal
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import CameraInfo, Image
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from rotavg_ros.intake.stamps import nanoseconds
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.images import image_message
from rotavg_ros.ros.wire.qos import latched

from .harness import TIMEOUT, node_command, positions, run, xyz

pytest.importorskip("cv2")
from vision import lenses
from vision.scene import POSES, pair

from benchmarks import drivers, rendering

PERIOD = 10**8
DDS_HEARTBEAT = 3.0  # seconds


def serialized(message):
    return bytes(drivers.STORE.serialize_cdr(message, message.__msgtype__))


class Camera:
    """Starts the front-end beside a rig's back-end, and publishes to it."""

    def __init__(
        self,
        rig,
        stack,
        sides=("left", "right"),
        qos=100,
        env=None,
        topic="image_rect",
        **parameters,
    ):
        self.rig, node = rig, rig.node
        self.images = [node.create_publisher(Image, f"{side}/{topic}", qos) for side in sides]
        self.infos = [
            node.create_publisher(CameraInfo, f"{s}/camera_info", qos)
            for s in sides
            if s != "depth"
        ]
        remappings = (word for s in sides for word in ("-r", f"{s}/image_rect:={s}/{topic}"))
        arguments = *rig.ros_arguments[1:], *remappings
        command = node_command(*arguments, name="rotavg_frontend", **parameters)
        self.process = stack.enter_context(subprocess.Popen(command, env=os.environ | (env or {})))
        stack.callback(self.process.kill)
        self.processed = rig.listen(Header, "rotavg_frontend/processed", latched(1000))
        self.edges = rig.listen(Odometry, "edges", latched(1000))
        self.odometry = rig.listen(Odometry, "odom", latched(1000))
        self._reports = rig.listen(DiagnosticArray, "diagnostics")
        self._flush = node.create_client(Trigger, "rotavg_frontend/flush")
        rig.wait(lambda: all(p.get_subscription_count() for p in self.images + self.infos))
        rig.wait(lambda: self._flush.service_is_ready() and self._statuses())
        rig.introduce_clients("rotavg_frontend")

    def calibrate(self):
        for publisher, projection in zip(self.infos, rendering.CAMERA.projections, strict=False):
            publisher.publish(CameraInfo(p=projection))

    def send(self, stamp_ns, images, wait=True):
        done = len(self.processed)
        for publisher, image in zip(self.images, images, strict=False):
            is_message = isinstance(image, Image)
            publisher.publish(image if is_message else image_message(header(stamp_ns, ""), image))
        self.rig.wait(lambda: not wait or len(self.processed) > done)

    def status(self):
        """The diagnostics after everything sent has been tracked and delivered."""
        since = time.time_ns()
        assert self.rig.wait(self._flush.call_async(Trigger.Request()).result).success
        status = self.rig.wait(lambda: self._statuses(since))[-1]
        values = {v.key: int(v.value) if v.value.isdigit() else v.value for v in status.values}
        return values | {"level": status.level}

    def _statuses(self, since=0):
        fresh = (r.status[0] for r in self._reports if nanoseconds(r.header.stamp) > since)
        return [status for status in fresh if status.name.endswith("frontend")]


@pytest.fixture
def camera(start):
    with ExitStack() as stack:
        yield lambda **options: Camera(start(qos_durability="transient_local"), stack, **options)


def test_a_stereo_lap_closes_through_both_nodes(camera):
    stereo, stamps = camera(), [frame * PERIOD for frame in range(len(POSES))]
    stereo.calibrate()
    for frame, stamp in enumerate(stamps):
        stereo.send(stamp, pair(frame))
    status, rig = stereo.status(), stereo.rig
    assert [nanoseconds(done.stamp) for done in stereo.processed] == stamps
    assert (status["keyframes"], status["frames_dropped"]) == (len(POSES), 0)
    assert status["level"] == DiagnosticStatus.OK
    reply = rig.call("optimize").message
    keyframes, edges, loops, *_ = (int(word) for word in reply.split() if word.isdigit())
    assert (keyframes, edges) == (len(POSES), status["edges"]) and loops >= 10
    truth = np.linalg.solve(POSES[0], POSES)[:, :3, 3]
    path = rig.path(lambda path: len(path.poses) == len(POSES))
    assert positions(path) == pytest.approx(truth, abs=0.1)
    rig.wait(lambda: len(stereo.odometry) == len(POSES))
    assert [nanoseconds(message.header.stamp) for message in stereo.odometry] == stamps
    odometry = np.array([xyz(message.pose.pose.position) for message in stereo.odometry])
    assert odometry == pytest.approx(truth, abs=0.3)
    assert all(e.child_frame_id == str(nanoseconds(e.header.stamp)) for e in stereo.edges)
    stereo.process.send_signal(signal.SIGINT)
    assert stereo.process.wait(TIMEOUT) == 0


def test_bad_frames_are_answered_and_counted(camera):
    stereo = camera(near_edges=1)
    stereo.send(PERIOD, pair(0))  # before any calibration
    stereo.calibrate()
    stereo.rig.wait(lambda: stereo.send(2 * PERIOD, pair(0)) or stereo.odometry)
    before = stereo.status()
    stereo.send(3 * PERIOD, pair(1))
    stereo.send(3 * PERIOD, pair(1))
    stereo.send(4 * PERIOD, [0 * image for image in pair(1)])
    stereo.send(5 * PERIOD, [image[:100] for image in pair(1)])
    for frame, fault in ((6, {"encoding": "yuv422"}), (7, {"height": 999})):
        message = image_message(header(frame * PERIOD, ""), pair(1)[0])
        message.__setattr__(*fault.popitem())
        stereo.send(0, [message, message])
    stereo.images[1].publish(serialize_message(message)[:100])
    stereo.send(8 * PERIOD, pair(2)[:1], wait=False)
    stereo.send(9 * PERIOD, pair(2))
    stereo.rig.wait(lambda: len(stereo.edges) == 2)
    status = stereo.status()
    assert before["skipped: no calibration"] >= 1
    causes = "blank image", "the image size has changed", "unknown encoding", "unreadable image"
    for cause in (*causes, "no right image"):
        assert status[f"skipped: {cause}"] == 1
    assert status["skipped: repeated frame"] == before.get("skipped: repeated frame", 0) + 1
    assert len(stereo.processed) == status["frames_received"]
    assert (status["level"], status["tracking_lost"]) == (DiagnosticStatus.WARN, 0)
    stereo.send(PERIOD, pair(40))  # The bag starts again.
    assert (stereo.status()["tracking_lost"], len(stereo.edges)) == (1, 2)


def test_one_best_effort_camera_without_stamps_with_tf_and_tracks(camera, generated):
    from tf2_msgs.msg import TFMessage

    parameters = {"camera_height": rendering.HEIGHT, "publish_tf": True, "axes": "camera_to_body"}
    mono = camera(sides=["left"], qos=qos_profile_sensor_data, env=generated, **parameters)
    transforms, tracks = mono.rig.listen(TFMessage, "tf"), []
    mono.rig.node.create_subscription(Image, "rotavg_frontend/tracks", tracks.append, 1)
    for frame in range(8):
        mono.calibrate()
        mono.send(0, pair(frame))
    mono.rig.wait(lambda: tracks and len(mono.odometry) == 8)
    last_stamp = mono.odometry[-1].header.stamp
    mono.rig.wait(lambda: transforms and transforms[-1].transforms[0].header.stamp == last_stamp)
    x, y, z = np.linalg.solve(POSES[0], POSES[7])[:3, 3]
    (last,) = transforms[-1].transforms
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "camera")
    assert xyz(last.transform.translation) == pytest.approx((z, -x, -y), abs=0.3)
    blue, green, _ = np.reshape(tracks[-1].data, (-1, 3)).T
    assert (tracks[-1].height, tracks[-1].width) == rendering.SHAPE and (blue != green).any()


@pytest.mark.parametrize("partner", ["right", "depth"])
def test_raw_images_are_rectified(camera, partner):
    raw, infos = camera(sides=["left", partner], topic="image_raw"), lenses.pair("plumb_bob")
    for publisher, info in zip(raw.infos, infos, strict=False):
        publisher.publish(serialized(drivers.camera_info(info, 0)))
    for frame in range(3):
        left, metres = lenses.shoot("plumb_bob", frame, 0)
        millimetres = drivers.image((1000 * metres).astype(np.uint16), "16UC1", frame * PERIOD)
        right = lenses.shoot("plumb_bob", frame, 1)[0]
        depth = deserialize_message(serialized(millimetres), Image)
        raw.send(frame * PERIOD, [left, right if partner == "right" else depth])
    raw.rig.wait(lambda: len(raw.odometry) == 3)
    truth = np.linalg.solve(POSES[0], POSES[2])[:3, 3]
    assert xyz(raw.odometry[-1].pose.pose.position) == pytest.approx(truth, abs=0.02)


def test_frames_wait_for_a_calibration_that_dds_has_to_send_again(camera):
    mono = camera(sides=["left"])
    for frame in range(3):
        mono.send(frame * PERIOD, pair(frame), wait=False)
    time.sleep(DDS_HEARTBEAT)
    mono.calibrate()
    mono.rig.wait(lambda: len(mono.processed) == 3)
    status = mono.status()
    assert (status["frames_skipped"], status["keyframes"]) == (0, 3)


def test_frames_that_come_too_fast_are_dropped_and_counted(camera):
    mono = camera(sides=["left"], queue_size=1)
    for frame in range(6):  # They wait for the calibration.
        mono.send(frame * PERIOD, pair(frame), wait=False)
    mono.rig.wait(lambda: len(mono.processed) >= 4)
    mono.calibrate()
    mono.rig.wait(lambda: len(mono.processed) == 6)
    status = mono.status()
    assert status["frames_received"] == 6 and status["frames_dropped"] >= 4


def test_a_bad_parameter_ends_the_node_with_its_cause():
    done = run(*node_command(name="rotavg_frontend", calib="missing.txt"))
    assert done.returncode == 1 and "cannot read missing.txt" in done.stderr
