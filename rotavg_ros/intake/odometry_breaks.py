"""Whether the next pose of absolute odometry is the robot's motion, or a new beginning."""

import math

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.intake.odometry_segment import SECOND, apart
from rotavg_ros.intake.settings import Keyframing

LATE_NS = SECOND // 2  # A message this much out of order is late, and no jump of the clock.
CLOCK_WENT_BACK = "its clock went back"
_STILL_M = 0.1
_METRES_PER_RAD = 3.0
_PAUSE_PERIODS = 3


class Continuity:
    """Follows the messages since the last break."""

    def __init__(self, stamp_ns: int, pose: Poses) -> None:
        self._start_ns, self._start = stamp_ns, pose
        self.stamp_ns, self._before, self._pose = stamp_ns, pose, pose
        self._period_ns, self._sharpest = 0, 0.0
        self.interrupted = False  # The poses so far are keyframes from a state file.

    def follow(self, stamp_ns: int, pose: Poses) -> None:
        if stamp_ns > self.stamp_ns:
            self._period_ns = stamp_ns - self.stamp_ns
        self._sharpest = max(self._sharpest, apart(self._pose, pose)[1])
        self.stamp_ns, self._before, self._pose = stamp_ns, self._pose, pose
        self.interrupted = False

    def breaks(self, stamp_ns: int, pose: Poses, settings: Keyframing) -> str | None:
        """Why `pose` does not go on from the last one, if it does not."""
        elapsed_ns, (metres, rad) = stamp_ns - self.stamp_ns, apart(self._pose, pose)
        if elapsed_ns > settings.odometry_timeout * SECOND:
            return "it paused for longer than odometry_timeout"
        if elapsed_ns > 0 and metres > settings.odometry_jump:
            return "it stepped farther than odometry_jump"
        step = apart(self._before, self._pose)[0]
        sudden = (
            metres > 2 * step + _STILL_M or rad > 2 * self._sharpest + _STILL_M / _METRES_PER_RAD
        )
        paused = self.interrupted or elapsed_ns > _PAUSE_PERIODS * self._period_ns > 0
        if elapsed_ns > 0 and not (sudden or paused):
            return None
        periods = elapsed_ns / self._period_ns if elapsed_ns > 0 and self._period_ns else 1
        motion = self._before.inverse() @ self._pose
        ahead = self._pose @ Poses(so3.exp(so3.log(motion.R) * periods), motion.t * periods)
        surprise = _distance(ahead, pose)
        from_start = min(_distance(ORIGIN, pose), _distance(self._start, pose))
        if elapsed_ns <= 0:  # Only motion that runs on tells a clock that was set from a new run.
            runs_on = surprise < step / 2 + _STILL_M < from_start + step / 2 and not paused
            return None if runs_on and stamp_ns > self._start_ns + LATE_NS else CLOCK_WENT_BACK
        nearer = max(min(_distance(self._pose, pose), surprise / 2), _STILL_M / 10)
        return "it is back at its start" if from_start < nearer and surprise > _STILL_M else None


def _distance(a: Poses, b: Poses) -> float:
    metres, rad = apart(a, b)
    return math.hypot(metres, _METRES_PER_RAD * rad)
