"""What every reader returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory
from rotavg_ros.intake.geodesy import Datum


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
    priors: list[Prior] = field(default_factory=list)
    overrules: dict[Edge, str] = field(default_factory=dict)
    datum: Datum | None = None
    monocular: bool = False  # The file says that its unit of length drifts.

    def restamped(self, solved: Trajectory) -> Trajectory:
        """With the vertices' own times. No edge carries that of a component's first keyframe."""
        own = self.vertices
        if own is None or own.stamps_ns is None or solved.stamps_ns is None:
            return solved
        times = dict(zip(own.keys, own.stamps_ns.tolist(), strict=True))
        return replace(
            solved, stamps_ns=np.array(list(map(times.get, solved.keys, solved.stamps_ns)))
        )

    def with_copies(self, edges: list[Edge], copies: list[Edge]) -> "GraphFile":
        """Whose edges are `copies`, each overruled as the one of `edges` that it was made from."""
        pairs = zip(edges, copies, strict=True)
        overrules = {new: self.overrules[old] for old, new in pairs if old in self.overrules}
        return replace(self, edges=copies, overrules=overrules)
