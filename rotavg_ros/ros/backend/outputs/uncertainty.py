"""The newest pose with its covariance, in the map and on the Earth, while someone subscribes."""

import threading
import time
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, NavSatStatus

from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.results import pose_of
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.conversions import header, pose_message
from rotavg_ros.ros.wire.worker import Worker

_DEPTH = 100
_DUTY = 0.3  # the share of the time that covariances may take
_FLOOR = 1e-9 * np.eye(6)  # A filter cannot take a variance of zero.


class UncertaintyOutputs:
    def __init__(
        self,
        node: Node,
        wiring: Wiring,
        intake: Intake,
        active: threading.Event,
        others: Callable[[], int],
    ) -> None:
        """`others` counts those who get the covariance through `at`."""
        self._wiring, self._intake, self._active, self._others = wiring, intake, active, others
        self._pose = node.create_publisher(
            PoseWithCovarianceStamped, "~/pose_with_covariance", _DEPTH
        )
        self._fix = node.create_publisher(NavSatFix, "~/fix", _DEPTH)
        self._latest: tuple[Session, np.ndarray, np.ndarray] | None = None
        self._shown: object = None
        self._worker = Worker("covariance", self._publish, lambda: 0.1, intake.warn)
        self.stop = self._worker.stop

    def wake(self) -> None:
        if self._latest:
            self._worker.wake()

    def at(self, position: np.ndarray) -> np.ndarray:
        """The newest keyframe's covariance, for a robot that has moved on to `position`."""
        latest, session = self._latest, self._intake.session
        if not (latest and latest[0] is session):
            if not (newest := session.newest()):
                return _FLOOR
            latest = session, np.array(newest.position), session.covariance(newest)
            self._latest = latest
        lever = np.roll(SPATIAL.shift((position - latest[1])[:, None])[0], 3, axis=(0, 1))
        return lever @ latest[2] @ lever.T + _FLOOR

    def _publish(self) -> None:
        session, datum = self._intake.session, self._intake.datum
        fixes = self._fix.get_subscription_count() if session.is_on_earth else 0
        listeners = self._pose.get_subscription_count(), fixes, self._others()
        state, newest = (session.changed_at, listeners), session.newest()
        if not (any(listeners) and self._active.is_set() and newest):
            self._latest = self._shown = None
            return
        if state == self._shown:
            return
        started, pose = time.monotonic(), pose_of(newest)
        self._latest, self._shown = (session, pose.t, session.covariance(newest)), state
        covariance, stamp_ns = self._latest[2] + _FLOOR, newest.stamp_ns or 0
        message = PoseWithCovarianceStamped(header=header(stamp_ns, self._wiring.map_frame))
        message.pose.pose = pose_message(pose @ TURNS[self._wiring.axes].inverse())
        message.pose.covariance = covariance.ravel()
        self._pose.publish(message)
        if fixes and datum:
            fix = NavSatFix(header=header(stamp_ns, self._wiring.base_frame))
            fix.status.status = NavSatStatus.STATUS_FIX
            fix.latitude, fix.longitude, fix.altitude = datum.to_geodetic(pose.t[None])[0].tolist()
            fix.position_covariance = covariance[:3, :3].ravel()
            fix.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
            self._fix.publish(fix)
        time.sleep(min((time.monotonic() - started) * (1 / _DUTY - 1), 5))
