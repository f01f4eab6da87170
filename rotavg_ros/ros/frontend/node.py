"""The node `rotavg_frontend`. It only wires its parts together; docs/images.md is its reference."""

import argparse
import sys
import threading
import time

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.duration import Duration
from rclpy.node import Node
from std_srvs.srv import Trigger

from rotavg_ros.ros.wire import process
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.images import counts_text
from rotavg_ros.ros.wire.worker import Worker
from rotavg_ros.terminal.version import add_version_flag

_DELIVERY = Duration(seconds=30)  # DDS asks for acknowledgements every few seconds.


class FrontendNode(Node):
    def __init__(self) -> None:
        from rotavg_ros.ros.frontend.tracker import Tracker  # Without OpenCV, this says so.

        super().__init__("rotavg_frontend")
        self.health = Health(self.get_logger())
        self._tracker = Tracker(self, self.health)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._reporter = Worker("diagnostics", self._report, lambda: 1.0, self.health.warn)
        self.create_service(Trigger, "~/flush", self._flush)
        self.get_logger().info(f"Ready for images on {self.resolve_topic_name('left/image_rect')}")

    def close(self) -> None:
        self._tracker.stop()
        self._reporter.stop()
        self.destroy_node()

    def _flush(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._tracker.inputs.flush()
        while not self._tracker.idle():
            time.sleep(0.01)
        self._report()
        response.success = self._tracker.outputs.edges.wait_for_all_acked(_DELIVERY)
        response.message = counts_text(self._tracker.counts())
        return response

    def _report(self) -> None:
        health, counts, seconds = self.health, self._tracker.counts(), list(self._tracker.seconds)
        values = {
            **counts,
            **{f"skipped: {cause}": count for cause, count in health.refusals.copy().items()},
            "last_skip": health.last_refusal,
            "last_warning": health.last_warning,
            "frame_ms_p50": f"{1e3 * np.median(seconds):.1f}" if seconds else "",
        }
        problem = health.recent_problem()
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if problem else DiagnosticStatus.OK,
            name=self.get_fully_qualified_name(),
            message=problem or f"{counts['keyframes']} keyframes",
            hardware_id="none",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        now = header(self.get_clock().now().nanoseconds, "")
        self._diagnostics.publish(DiagnosticArray(header=now, status=[status]))


def _serve(stop: threading.Event) -> None:
    node = FrontendNode()
    try:
        process.spin(node, stop, node.health.warn)
    finally:
        node.close()


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="rotavg_frontend",
        description="The image front-end. It is configured by ROS parameters, which are named as "
        "the options of `rotavg track`: add --ros-args -p camera_height:=1.65, for example.",
    )
    add_version_flag(parser)
    parser.parse_args(process.own_arguments())
    return process.run("rotavg_frontend", _serve)


if __name__ == "__main__":
    sys.exit(main())
