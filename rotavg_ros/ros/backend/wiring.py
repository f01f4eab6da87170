"""The back-end's parts, wired together on a node. docs/node.md is their reference."""

import threading
from contextlib import ExitStack
from typing import Any

from rclpy.node import Node

from rotavg_ros.ros.backend import inputs
from rotavg_ros.ros.backend.inputs import absolute, edits, initial_pose
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.interpreter import Interpreter
from rotavg_ros.ros.backend.outputs.correction import Correction
from rotavg_ros.ros.backend.outputs.earth import Earth
from rotavg_ros.ros.backend.outputs.graph import GraphOutputs
from rotavg_ros.ros.backend.outputs.poses import PoseOutputs
from rotavg_ros.ros.backend.outputs.verdict_log import VerdictLog
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.services import DRAIN_SECONDS, Services
from rotavg_ros.ros.backend.solve_process import SolveProcess
from rotavg_ros.ros.backend.solver import Solver
from rotavg_ros.ros.wire.health import Health


def wire(node: Node, parameters: Parameters, health: Health, active: threading.Event) -> ExitStack:
    """Nothing is taken in or published unless it is `active`. Closing the result undoes it all."""
    adapter = inputs.load(parameters.wiring.input)
    with ExitStack() as parts:
        parts.callback(
            _destroy_all_but, node, {*node.publishers, *node.subscriptions, *node.services}
        )
        parts.callback((process := SolveProcess(health.warn)).stop)
        intake, interpreter = Intake(parameters, health, process), Interpreter()
        try:
            interpreter.graph_has(intake.session.edge_count)
            parts.callback((poses := PoseOutputs(node, parameters, intake, active)).stop)
            parts.callback(Correction(node, parameters, intake, active).stop)
            parts.callback(Earth(node, parameters.wiring, intake, active).stop)
            parts.callback((graph := GraphOutputs(node, parameters, intake, active)).stop)
            parts.callback(VerdictLog(node, intake, active).stop)
            parts.callback((solver := Solver(intake, parameters, poses.publish_newest)).stop)
        finally:
            parts.callback(intake.close)  # It goes first: a solve may take long to stop.

        def after_batch() -> None:
            solver.edges_arrived()
            if not intake.session.localizer:
                process.prepare_for(intake.session.edge_count)
            interpreter.graph_has(intake.session.edge_count)

        intake.on_keyframe.append(poses.publish_newest)
        intake.on_moved.append(poses.publish_newest)
        subscriptions = Subscriptions(node, parameters.wiring, health, after_batch, active)
        subscriptions.after_drain.append(intake.flush)
        adapter.connect(subscriptions, intake, parameters, poses)
        absolute.connect(subscriptions, intake, parameters.wiring)
        initial_pose.connect(subscriptions, intake, parameters.wiring)
        edits.connect(subscriptions, intake)

        def switch_mode(mode: str) -> None:
            if active.is_set():  # What was sent before belongs to the old mode.
                subscriptions.drain(DRAIN_SECONDS)
            intake.switch_mode(mode)
            node.get_logger().info(f"The mode is now {mode}")

        parameters.switch_mode = switch_mode
        parts.callback(setattr, parameters, "switch_mode", None)
        Services(node, parameters, intake, subscriptions, solver, graph)
        resumed = f", resumed with {n} edges" if (n := intake.session.edge_count) else ""
        mode = ", to localize" if intake.session.localizer else ""
        node.get_logger().info(f"Ready for {parameters.wiring.input} input{resumed}{mode}")
        return parts.pop_all()


def _destroy_all_but(node: Any, kept: set[object]) -> None:
    for entities, destroy in (
        (node.subscriptions, node.destroy_subscription),
        (node.services, node.destroy_service),
        (node.publishers, node.destroy_publisher),
    ):
        for entity in [entity for entity in entities if entity not in kept]:
            destroy(entity)
