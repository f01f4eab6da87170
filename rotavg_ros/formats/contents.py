"""What every reader returns."""

from dataclasses import dataclass

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory


@dataclass(frozen=True)
class GraphFile:
    """A file's edges and poses. With `by_row`, the file had no ids and its rows were numbered."""

    edges: list[Edge]
    vertices: Trajectory | None = None
    by_row: bool = False
