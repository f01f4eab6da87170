"""The loops that the fast update knows, each in its revisit, and which old ones bear on a new."""

from dataclasses import dataclass, field

import numpy as np

from rotavg_ros.core.cycles.full_solve import SolvedDrive
from rotavg_ros.core.cycles.shortest_paths import ShortestPaths
from rotavg_ros.core.measurements.edge_table import LOOP
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_MOST_ON_CYCLE = 12  # old loops that join a new one's test; the work grows with the cube of this


@dataclass(eq=False)
class LiveRevisit:
    loops: list[int] = field(default_factory=list)  # numbered as in `LiveLoops`
    accepted: bool = False
    log_odds: float = 0.0
    solved_size: int = 0  # at the last full solve
    related_loops: list[int] | None = None  # the old ones that it bears on
    unapplied_loops: int = 0  # how many of its last loops are not in the solution
    lost_tests: int = 0  # To win after several means that it conflicts with something.
    needs_large_correction: bool = False  # for its last loop
    began_as_outlier: bool = False  # Its first loop failed beside an accepted revisit.


class LiveLoops:
    """Numbered as they were met. Arrays have one entry for each."""

    def __init__(self, solved: SolvedDrive, graph_rows: np.ndarray) -> None:
        """`graph_rows` has the row in the graph of each edge of the solved tree."""
        edges, inliers = solved.problem.tree.edges, solved.inliers
        is_loop = edges.kinds[inliers.revisits.rows] == LOOP
        rows, numbers = inliers.revisits.rows[is_loop], inliers.revisits.revisit_of[is_loop]
        self.graph_rows = graph_rows[rows]
        self.ends = np.array([edges.i[rows], edges.j[rows]])
        self.accepted = inliers.accepted[numbers]
        self.revisit_of: dict[int, LiveRevisit] = {}
        revisits = {
            number: LiveRevisit(
                accepted=bool(inliers.accepted[number]),
                log_odds=inliers.log_odds[number],
                solved_size=inliers.revisits.sizes[number],
            )
            for number in set(numbers.tolist())
        }
        for loop, number in enumerate(numbers.tolist()):
            self.join(loop, revisits[number])
        for revisit in revisits.values():
            if revisit.accepted:
                revisit.unapplied_loops = 0

    def append(self, graph_rows: np.ndarray, loops: ModelledEdges) -> np.ndarray:
        """It returns their numbers. They have no revisit yet."""
        numbers = len(self.graph_rows) + np.arange(len(loops))
        self.graph_rows = np.concatenate([self.graph_rows, graph_rows])
        self.ends = np.concatenate([self.ends, [loops.i, loops.j]], axis=1)
        self.accepted = np.concatenate([self.accepted, np.zeros(len(loops), bool)])
        return numbers

    def join(self, loop: int, revisit: LiveRevisit) -> None:
        self.revisit_of[loop] = revisit
        revisit.loops.append(loop)
        revisit.unapplied_loops += 1

    def with_related(
        self, leaders: dict[LiveRevisit, int], parent: np.ndarray
    ) -> dict[LiveRevisit, int]:
        """Revisits, each with the loop that stands for it; and after them those they bear on.

        `parent` is that of each keyframe in the odometry tree.
        """
        extended = dict(leaders)
        for revisit, loop in leaders.items():
            if revisit.related_loops is None:
                revisit.related_loops = self._related(revisit, loop, parent)
            for other in revisit.related_loops:
                extended.setdefault(self.revisit_of[other], other)
        return extended

    def _related(self, revisit: LiveRevisit, loop: int, parent: np.ndarray) -> list[int]:
        """The accepted loops on its shortest cycle."""
        usable = self.accepted.copy()
        usable[revisit.loops] = False
        others = np.flatnonzero(usable)
        if not len(others):
            return []
        i, j = self.ends[:, loop]
        ends = np.sort(self.ends[:, others], axis=0)
        on_cycle = others[ShortestPaths(parent, ends).loops_between(i, j)]
        return on_cycle[:_MOST_ON_CYCLE].tolist()
