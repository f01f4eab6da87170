"""The user's overrules on `~/overrule`, and better edges on `~/replace`."""

import shlex

from nav_msgs.msg import Odometry
from std_msgs.msg import String

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Key, rekeyed
from rotavg_ros.formats.odometry import edge_from_odometry
from rotavg_ros.intake.drive_keys import key_from_text, split_drive
from rotavg_ros.ros.backend.inputs.subscriptions import Subscriptions
from rotavg_ros.ros.backend.intake import Intake


def connect(inputs: Subscriptions, intake: Intake) -> None:
    """An edit's keys are those of the graph, as markers and files show them."""
    sources = inputs.topics

    def stored(key: Key) -> Key:
        return intake.drives.graph_key(key) if split_drive(key).drive else key

    def overrule(message: String) -> None:
        try:
            verdict, source, target, *which = shlex.split(message.data)
            (number,) = map(int, which or "0")
        except ValueError:
            usage = "an overrule is reject, force or auto, and two keys"
            raise RotavgError(f"{usage}: {message.data[:80]!r}") from None
        inputs.catch_up(sources)  # It may name an edge that is still in the queue.
        pair, backend = (
            (stored(key_from_text(source)), stored(key_from_text(target))),
            intake.session.backend,
        )
        edges = [e for e in backend.edges() if {e.source, e.target} == set(pair)] if number else []
        if not 0 <= number <= len(edges):
            raise RotavgError(f"no such edge is stored: number {number} of {source} -> {target}")
        with intake.editing():
            backend.overrule(edges[number - 1] if number else pair, verdict)

    def replace(message: Odometry) -> None:
        edge = edge_from_odometry(message)
        inputs.catch_up(sources)
        intake.replace(rekeyed(edge, stored(edge.source), stored(edge.target)))

    inputs.add(String, "~/overrule", overrule, optional=True)
    inputs.add(Odometry, "~/replace", replace, optional=True)
