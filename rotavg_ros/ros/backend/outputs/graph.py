"""The outputs whose cost grows with the graph: path, markers and diagnostics. All are throttled."""

import threading
import time

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Path
from rclpy.node import Node
from visualization_msgs.msg import MarkerArray

from rotavg_ros.core.results import poses_of
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.diagnostics import diagnostic_status
from rotavg_ros.ros.backend.outputs.markers import Markers
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import path_bytes
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched
from rotavg_ros.ros.wire.worker import Worker

_PAUSE = 0.25  # seconds without an edge after which the path is brought up to date
_DUTY = 0.1  # the share of the time that path and markers may take


class GraphOutputs:
    def __init__(
        self, node: Node, parameters: Parameters, intake: Intake, active: threading.Event
    ) -> None:
        self._node, self._parameters, self._intake, self._active = node, parameters, intake, active
        self._path = node.create_publisher(Path, "~/path", latched())
        self._markers = node.create_publisher(MarkerArray, "~/markers", latched())
        self._diagnostics = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._drawing = Markers(parameters.wiring.map_frame)
        self._lock = threading.Lock()
        self._path_at = self._markers_at = 0.0  # the `changed_at` of what each last showed
        self._published_at = self._seconds = 0.0
        self._workers = [
            Worker("path", self._publish_if_due, lambda: 0.05, intake.health.warn),
            Worker("diagnostics", self._publish_diagnostics, lambda: 1.0, intake.health.warn),
        ]

    def stop(self) -> None:
        for worker in self._workers:
            worker.stop()

    def publish(self) -> None:
        """Bring everything up to date now."""
        self._publish_graph()
        self._publish_diagnostics()

    def _publish_if_due(self) -> None:
        waited = time.monotonic() - self._published_at
        paused = self._intake.session.idle_seconds() > _PAUSE
        due = paused or waited > self._parameters.tuning.path_period
        if self._active.is_set() and due and waited > self._seconds / _DUTY:
            self._publish_graph()

    def _publish_graph(self) -> None:
        with self._lock:
            session, wiring = self._intake.session, self._parameters.wiring
            changed_at, started = session.changed_at, time.thread_time()
            path_due = changed_at != self._path_at
            markers_due = changed_at != self._markers_at and self._markers.get_subscription_count()
            if path_due:
                trajectory = session.trajectory()
                stamps = trajectory.stamps_ns
                stamps = np.zeros(len(trajectory), np.int64) if stamps is None else stamps
                poses = poses_of(trajectory) @ TURNS[wiring.axes].inverse().column
                self._path.publish(path_bytes(wiring.map_frame, stamps, poses))
                self._path_at = changed_at
            if markers_due:
                self._markers.publish(self._drawing.of(session.results()))
                self._markers_at = changed_at
            if path_due or markers_due:
                self._published_at, self._seconds = time.monotonic(), time.thread_time() - started

    def _publish_diagnostics(self) -> None:
        if not self._active.is_set():
            return
        node, intake = self._node, self._intake
        name = node.get_fully_qualified_name()
        with self._lock:
            status = diagnostic_status(name, intake)
            now = header(node.get_clock().now().nanoseconds, "")
            self._diagnostics.publish(DiagnosticArray(header=now, status=[status]))
