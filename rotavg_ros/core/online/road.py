"""The tree of steps as it grows, with the sums that make its cycles cheap."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.cycles.drive import Drive, step_reach
from rotavg_ros.core.cycles.paths import Links, Paths
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.shapes import Shapes

_STALE_TURN, _STALE_STEPS = 0.05, 10.0  # how far the poses may move from the linearisation


class Road:
    def __init__(self, drive: Drive) -> None:
        self.sender, self._stated, self.forest = (
            drive.shapes.sender,
            drive.shapes.stated,
            drive.forest,
        )
        self.travelled = drive.forest.accumulate(drive.steps.reach)
        self._summed: list[Links] = []
        self._waiting = [drive.steps.edges]
        self._paths: Paths | None = None

    def shaped(self, edges: Edges, steps: int = 0) -> Shapes:
        """Under the model. The first `steps` of the edges are steps."""
        reach = self.forest.between(self.travelled, edges.i, edges.j)
        return Shapes.of(edges, steps, reach, self.sender, self._stated)

    def extend(self, steps: Edges) -> None:
        """Take in one step for each new keyframe."""
        known, parent = len(self.forest.parent), np.concatenate([self.forest.parent, steps.i])
        self.forest = Forest(parent, np.arange(-1, len(parent) - 1), np.zeros(len(parent), np.intp))
        self.travelled = _summed_on(self.travelled, known, steps, step_reach(steps, self.sender))
        self._waiting.append(steps)

    def paths(self, poses: Poses) -> Paths:
        """Linearised near `poses`. That is put off until a cycle is asked for."""
        old, waiting = self._paths, self._waiting
        if waiting:
            steps, self._waiting = Edges.joined(waiting), []
            self._summed.append(Links.of(self.shaped(steps, len(steps))))
        if old is None or _stale(old.poses, poses, self.sender.step):
            self._paths = old = None  # Free it first.
            self._summed = [Links.joined(self._summed)]
            self._paths = Paths.along(self.forest, self._summed[0], poses)
        elif waiting:
            known = old.poses.size
            poses = old.poses.followed_by(Poses(poses.R[:, known:], poses.t[:, known:]))
            terms = self._summed[-1].terms(poses, old.centre, steps.j)
            sums = (
                _summed_on(x, known, steps, y)
                for x, y in zip((old.covariances, old.means), terms, strict=True)
            )
            self._paths = Paths(self.forest, poses, old.centre, *sums)
        assert self._paths is not None
        return self._paths


def _summed_on(sums: np.ndarray, known: int, steps: Edges, terms: np.ndarray) -> np.ndarray:
    """Sums from the root, with those of new keyframes after the `known` ones; and room for more."""
    if known + len(steps) > len(sums):
        sums = np.concatenate([sums[:known], np.zeros((known // 2 + len(steps), *sums.shape[1:]))])
    if (steps.j - steps.i == 1).all():
        sums[known : known + len(steps)] = sums[known - 1] + terms.cumsum(axis=0)
    else:
        for parent, child, term in zip(steps.i, steps.j, terms, strict=True):
            sums[child] = sums[parent] + term
    return sums


def _stale(old: Poses, new: Poses, step: float) -> bool:
    cosine = np.abs(np.einsum("ij,ij->j", old.R, new.R[:, : old.size])).min()
    moved = np.abs(old.t - new.t[:, : old.size]).max() / step
    return bool(cosine < np.cos(_STALE_TURN / 2) or moved > _STALE_STEPS)
