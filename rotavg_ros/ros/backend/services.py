"""~/optimize, ~/save, ~/report and ~/reset. Each first takes in the edges that wait."""

import json
from collections.abc import Callable
from pathlib import Path

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.evaluation.report import doubts
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.outputs import write_result
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.outputs.graph import GraphOutputs
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.session import Session
from rotavg_ros.ros.backend.solver import Solver

DRAIN_SECONDS = 600.0  # reached only if edges come faster than they can be taken in


class Services:
    def __init__(
        self,
        node: Node,
        parameters: Parameters,
        intake: Intake,
        inputs: Subscriptions,
        solver: Solver,
        outputs: GraphOutputs,
    ) -> None:
        self._node, self._parameters, self._intake = node, parameters, intake
        self._inputs, self._solver, self._outputs = inputs, solver, outputs
        group = ReentrantCallbackGroup()  # Other callbacks run while a service awaits the solver.
        node.create_service(Trigger, "~/optimize", self._optimize, callback_group=group)
        node.create_service(Trigger, "~/save", self._save, callback_group=group)
        node.create_service(Trigger, "~/report", self._report, callback_group=group)
        node.create_service(Trigger, "~/reset", self._reset, callback_group=group)

    async def _optimize(self, _: Trigger.Request, __: Trigger.Response) -> Trigger.Response:
        return await self._after_solving(_summary)

    async def _save(self, _: Trigger.Request, __: Trigger.Response) -> Trigger.Response:
        prefix = self._parameters.tuning.save_prefix
        return await self._after_solving(
            lambda session: _write(session, prefix, self._intake.datum)
        )

    async def _report(self, _: Trigger.Request, __: Trigger.Response) -> Trigger.Response:
        return await self._after_solving(lambda session: json.dumps(doubts(session.results())))

    async def _reset(self, _: Trigger.Request, __: Trigger.Response) -> Trigger.Response:
        try:
            self._inputs.drain(DRAIN_SECONDS)
            self._intake.start_over()
        except RotavgError as error:
            return Trigger.Response(success=False, message=f"the graph is kept: {error}")
        self._outputs.publish()
        return Trigger.Response(success=True, message="started over")

    def _after_solving(self, action: Callable[[Session], str]) -> Future:
        session, executor = self._intake.session, self._node.executor
        future: Future = Future(executor=executor)

        def finish(failure: Exception | None) -> None:
            try:
                if failure:
                    raise failure
                if session is not self._intake.session:
                    raise RotavgError("the graph was reset meanwhile")
                self._outputs.publish()
                future.set_result(Trigger.Response(success=True, message=action(session)))
            except Exception as error:
                future.set_result(Trigger.Response(success=False, message=str(error)))
            if executor:
                executor.wake()

        try:
            self._inputs.drain(DRAIN_SECONDS)
            self._solver.request(finish)
        except RotavgError as error:
            finish(error)
        return future


def _summary(session: Session) -> str:
    status = session.results().status()
    return (
        f"{status.keyframes} keyframes, {status.edges} edges, "
        f"{status.loops_accepted} loops accepted, {status.loops_rejected} rejected"
    )


def _write(session: Session, prefix: str, datum: Datum | None) -> str:
    edges = session.backend.edges()  # First, so that the trajectory has all their keyframes.
    if not edges:
        raise RotavgError("there is nothing to save: no edge has arrived")
    backend = session.backend
    more = GraphFile(
        [],
        priors=backend.priors(),
        overrules=backend.overrules(),
        datum=datum,
        monocular=backend.config.monocular,
    )
    trajectory, maps = session.as_saved(), (".geojson", ".gpx") * bool(datum and session.has_fixes)
    paths = [Path(prefix + suffix).expanduser().absolute() for suffix in (".g2o", ".tum", *maps)]
    for path in paths:
        write_result(path, trajectory, edges, more)
    return "wrote " + " and ".join(map(str, paths))
