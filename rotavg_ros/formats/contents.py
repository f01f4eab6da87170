"""What every reader returns."""

from dataclasses import dataclass

from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory


@dataclass(frozen=True)
class GraphFile:
    """A file's edges and poses.

    With `by_row`, the file had no ids and its rows were numbered. `fixed` has the keys of g2o's
    FIX lines, in their order, whether or not they have a vertex.
    """

    edges: list[Edge]
    vertices: Trajectory | None = None
    by_row: bool = False
    fixed: tuple[Key, ...] = ()
