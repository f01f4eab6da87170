"""The node `rotavg`. It only wires its parts together; docs/node.md is its reference."""

import argparse
import os
import sys
import threading

from rclpy.node import Node

from rotavg_ros.ros.backend import inputs
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.interpreter import Interpreter
from rotavg_ros.ros.backend.outputs.graph import GraphOutputs
from rotavg_ros.ros.backend.outputs.poses import PoseOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.services import Services
from rotavg_ros.ros.backend.solver import Solver
from rotavg_ros.ros.wire import process
from rotavg_ros.ros.wire.health import Health


class BackendNode(Node):
    def __init__(self) -> None:
        super().__init__("rotavg")
        parameters, self.health = Parameters(self), Health(self.get_logger())
        adapter = inputs.load(parameters.wiring.input)
        self._intake = intake = Intake(parameters, self.health)
        self._interpreter = Interpreter()
        self._interpreter.graph_has(intake.session.edge_count)
        self._poses = PoseOutputs(self, parameters, intake)
        self._graph = GraphOutputs(self, parameters, intake)
        self._solver = Solver(intake, parameters, self._poses.publish_newest)
        intake.on_keyframe = self._poses.publish_newest
        subscriptions = Subscriptions(self, parameters.wiring, self.health, self._after_batch)
        adapter.connect(subscriptions, intake, parameters, self._poses)
        Services(self, parameters, intake, subscriptions, self._solver, self._graph)
        resumed = f", resumed with {n} edges" if (n := intake.session.edge_count) else ""
        self.get_logger().info(f"Ready for {parameters.wiring.input} input{resumed}")

    def _after_batch(self) -> None:
        self._solver.edges_arrived()
        self._interpreter.graph_has(self._intake.session.edge_count)

    def close(self) -> None:
        try:
            self._intake.close()
        finally:
            for part in (self._solver, self._graph, self._poses):
                part.stop()
            self.destroy_node()


def _serve(stop: threading.Event) -> None:
    node = BackendNode()
    try:
        process.spin(node, stop, node.health.warn)
    finally:
        node.close()


def main() -> int:
    argparse.ArgumentParser(
        prog="rotavg_backend",
        description="The back-end node. It is configured by ROS parameters: add "
        "--ros-args -p NAME:=VALUE, or --ros-args --params-file FILE (see config/default.yaml).",
    ).parse_args(process.own_arguments())
    status = process.run("rotavg_backend", _serve)
    if threading.active_count() > 1:
        # A solve is still running, and SciPy fails when Python shuts down underneath it.
        sys.stderr.flush()
        os._exit(status)
    return status


if __name__ == "__main__":
    sys.exit(main())
