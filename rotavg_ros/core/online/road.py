"""The tree of steps as it grows, with the sums that make its cycles cheap."""

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.twists import diagonals
from rotavg_ros.core.cycles.drive import Drive, step_reach
from rotavg_ros.core.cycles.errors import STEP_LEVELS
from rotavg_ros.core.cycles.paths import Links, Paths, joints
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.shapes import Shapes
from rotavg_ros.core.online.live import reckoned


class Road:
    def __init__(self, drive: Drive) -> None:
        self.sender, self._stated = drive.shapes.sender, drive.shapes.stated
        self.forest, self.travelled = drive.forest, drive.forest.accumulate(drive.steps.reach)
        self._odometry: Paths | None = drive.odometry
        self._summed, self._joints = [drive.steps.edges], joints(drive.steps)
        self._waiting: list[Edges] = []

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

    def lighten(self) -> None:
        self._odometry = None

    @property
    def odometry(self) -> Paths:
        """New steps are summed only when a cycle is asked for."""
        if self._odometry is None:
            edges, self._waiting = Edges.joined(self._summed + self._waiting), []
            steps, self._summed = self.shaped(edges, len(edges)), [edges]
            self._odometry, self._joints = Paths.of_odometry(self.forest, steps), joints(steps)
        elif self._waiting:
            old, edges, self._waiting = self._odometry, Edges.joined(self._waiting), []
            self._summed.append(edges)
            steps, poses = self.shaped(edges, len(edges)), old.poses
            poses = poses.followed_by(reckoned(poses, edges))
            terms = Links.of(steps).terms(poses, old.centre, edges.j)
            sums = (
                _summed_on(x, old.poses.size, edges, y)
                for x, y in zip((old.covariances, old.means), terms, strict=True)
            )
            self._odometry = Paths(self.forest, poses, old.centre, *sums)
            self._joints = np.concatenate([self._joints, joints(steps)])
        return self._odometry

    def doubt(self, ends: np.ndarray, sigmas: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """By part, the root mean square error of the odometry between two keyframes."""
        paths, twists = self.odometry, self.sender.twists
        to_end = twists.shift(paths.poses.t[:, ends[1:]] - paths.centre)
        (steps,), (means,) = paths.between(ends[:1], ends[1:], to_end)
        variances = sigmas[STEP_LEVELS] ** 2 @ diagonals(steps)
        variances += ((means[:, 1:] @ spreads) ** 2).sum(axis=1)
        return np.sqrt(np.abs(variances) @ twists.parts)

    def bent(self, poses: Poses, loops: Shapes) -> tuple[Paths, Shapes]:
        """Linearised at `poses`, with just the keyframes that `loops` need; and those on it."""
        forest, links, number = self.odometry.outline(loops, self._joints)
        kept = np.flatnonzero(np.diff(number, prepend=-1))
        return Paths.along(forest, links, poses.take(kept)), loops.renumbered(number)


def _summed_on(sums: np.ndarray, known: int, steps: Edges, terms: np.ndarray) -> np.ndarray:
    """Sums from the root, with those of new keyframes after the `known` ones; and room for more."""
    if known + len(steps) > len(sums):
        grown = np.zeros((known + known // 2 + len(steps), *sums.shape[1:]))
        grown[:known], sums = sums[:known], grown
    if (steps.j - steps.i == 1).all():
        sums[known : known + len(steps)] = sums[known - 1] + terms.cumsum(axis=0)
    else:
        for parent, child, term in zip(steps.i, steps.j, terms, strict=True):
            sums[child] = sums[parent] + term
    return sums
