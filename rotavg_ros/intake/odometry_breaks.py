"""Detects breaks in absolute odometry: a pose that is not the robot's motion, but a new start.

A long pause or a large jump is always a break. After a shorter pause, a sudden motion or a stamp
that goes back, the pose is compared with a constant-velocity prediction and with the start.
"""

import math

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.intake.pose_distance import PoseDistance, pose_distance
from rotavg_ros.intake.settings import Keyframing
from rotavg_ros.intake.stamps import MAX_LATENESS_NS, SECOND_NS

CLOCK_WENT_BACK = "its clock went back"

_METRES_PER_RAD = 3.0  # Weighs a rotation by how far it moves a point a few metres away.
_JITTER_M = 0.1  # The odometry of a robot that stands still may move this much.
_JITTER_RAD = _JITTER_M / _METRES_PER_RAD
_AT_START_M = _JITTER_M / 10  # So near the start, a pose is there even if it has hardly moved.
_PAUSE_PERIODS = 3  # message periods; a shorter gap is a lost message or two
_SUDDEN_RATIO = 2  # A robot does not double its motion from one message to the next.
# A reset pose is this many times nearer to the start than to the prediction, which is rough.
_RESET_RATIO = 2
# Smooth motion misses the prediction by less than this fraction of the last motion, plus jitter.
_PREDICTION_TOLERANCE = 0.5


class BreakDetector:
    """Follows the messages since the last break."""

    def __init__(self, stamp_ns: int, pose: Poses) -> None:
        self._start_ns = stamp_ns
        self._start_pose = pose
        self.last_ns = stamp_ns
        self._last_pose = pose
        self._second_last_pose = pose
        self._period_ns = 0  # unknown until the second message
        self._largest_turn_rad = 0.0  # between two messages
        self.just_resumed = False  # The poses so far are keyframes from a state file.

    def add(self, stamp_ns: int, pose: Poses) -> None:
        if stamp_ns > self.last_ns:
            self._period_ns = stamp_ns - self.last_ns
        turn_rad = pose_distance(self._last_pose, pose).radians
        self._largest_turn_rad = max(self._largest_turn_rad, turn_rad)
        self.last_ns = stamp_ns
        self._second_last_pose = self._last_pose
        self._last_pose = pose
        self.just_resumed = False

    def break_cause(self, stamp_ns: int, pose: Poses, settings: Keyframing) -> str | None:
        """Why `pose` does not continue from the last one; None if it does."""
        elapsed_ns = stamp_ns - self.last_ns
        if elapsed_ns > settings.odometry_timeout * SECOND_NS:
            return "it paused for longer than odometry_timeout"
        if elapsed_ns <= 0:
            return None if self._only_clock_was_set(stamp_ns, pose) else CLOCK_WENT_BACK
        motion = pose_distance(self._last_pose, pose)
        if motion.metres > settings.odometry_jump:
            return "it stepped farther than odometry_jump"
        # A robot may also drive through its start, but it does that smoothly.
        irregular = self._is_sudden(motion) or self._is_pause(elapsed_ns)
        if irregular and self._is_back_at_start(elapsed_ns, pose):
            return "it is back at its start"
        return None

    def _is_sudden(self, motion: PoseDistance) -> bool:
        sudden_move = motion.metres > _SUDDEN_RATIO * self._last_motion_m() + _JITTER_M
        sudden_turn = motion.radians > _SUDDEN_RATIO * self._largest_turn_rad + _JITTER_RAD
        return sudden_move or sudden_turn

    def _is_pause(self, elapsed_ns: int) -> bool:
        if self.just_resumed:
            return True
        return self._period_ns > 0 and elapsed_ns > _PAUSE_PERIODS * self._period_ns

    def _only_clock_was_set(self, stamp_ns: int, pose: Poses) -> bool:
        """Only motion that continues smoothly tells a clock that was set back from a new drive."""
        clock_restarted = stamp_ns <= self._start_ns + MAX_LATENESS_NS
        if self.just_resumed or clock_restarted:
            return False
        margin_m = _PREDICTION_TOLERANCE * self._last_motion_m()
        tolerance_m = margin_m + _JITTER_M
        as_predicted = _weighted_distance(self._predict(periods=1), pose) < tolerance_m
        away_from_start = self._distance_from_start(pose) + margin_m > tolerance_m
        return as_predicted and away_from_start

    def _is_back_at_start(self, elapsed_ns: int, pose: Poses) -> bool:
        """Whether it is nearer to the start than to where the robot was, or was going."""
        periods = elapsed_ns / self._period_ns if self._period_ns else 1
        from_prediction_m = _weighted_distance(self._predict(periods), pose)
        from_last_m = _weighted_distance(self._last_pose, pose)
        radius_m = max(min(from_last_m, from_prediction_m / _RESET_RATIO), _AT_START_M)
        return self._distance_from_start(pose) < radius_m and from_prediction_m > _JITTER_M

    def _predict(self, periods: float) -> Poses:
        """The pose so many message periods after the last, at constant velocity."""
        motion = self._second_last_pose.inverse() @ self._last_pose
        rotation = so3.exp(so3.log(motion.R) * periods)
        return self._last_pose @ Poses(rotation, motion.t * periods)

    def _last_motion_m(self) -> float:
        return pose_distance(self._second_last_pose, self._last_pose).metres

    def _distance_from_start(self, pose: Poses) -> float:
        """Odometry restarts at zero, or at the pose where it first began."""
        return min(_weighted_distance(ORIGIN, pose), _weighted_distance(self._start_pose, pose))


def _weighted_distance(a: Poses, b: Poses) -> float:
    """Translation and rotation as one number, in metres."""
    distance = pose_distance(a, b)
    return math.hypot(distance.metres, _METRES_PER_RAD * distance.radians)
