"""What every reader returns."""

from dataclasses import dataclass, replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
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
    origin: tuple[Key, Poses] | None = None  # the front-end's own pose, where there are no vertices

    def restamped(self, solved: Trajectory) -> Trajectory:
        """With the vertices' own times. No edge carries that of a component's first keyframe."""
        own = self.vertices
        if own is None or own.stamps_ns is None or solved.stamps_ns is None:
            return solved
        times = dict(zip(own.keys, own.stamps_ns.tolist(), strict=True))
        return replace(
            solved, stamps_ns=np.array(list(map(times.get, solved.keys, solved.stamps_ns)))
        )
