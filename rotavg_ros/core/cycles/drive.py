"""A graph as one tree of steps, and the edges that close cycles with it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.trees import Forest, components
from rotavg_ros.core.algebra.triangles import edge_trust, noise_level, sample_triangles
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.cycles.paths import Paths
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.calibration import DriftInformation
from rotavg_ros.core.model.noise import NoisePrior, roughness
from rotavg_ros.core.model.sender import Sender
from rotavg_ros.core.model.shapes import Shapes

LARGE = 10_000  # keyframes, from which memory is worth the time to compute a thing twice
_LAST_RESORT = 1e3  # the cost in the tree of an edge that is no odometry, or is outvoted


@dataclass(frozen=True, eq=False)
class Drive:
    """`shapes` has the steps first, in the order of `Paths`. A gap is a step that nobody sent."""

    forest: Forest
    shapes: Shapes
    rows: np.ndarray  # each shape's row among the given edges; -1 for a gap

    @staticmethod
    def of(count: int, edges: Edges, sender: Sender, cost: np.ndarray) -> "Drive":
        """Take the cheapest edges as steps, and hang each further component on a gap."""
        roots = np.unique(
            components(count, *(end[np.isfinite(cost)] for end in (edges.i, edges.j)))
        )
        way = sender.motion(edges)[edges.kinds == ODOMETRY].sum()
        gaps = joining_gaps(roots[1:] - 1, roots[1:], way, sender)
        every, cost = Edges.joined([edges, gaps]), np.r_[cost, np.zeros(len(gaps))]
        forest = Forest.spanning(count, every.i, every.j, cost)
        rows = np.r_[forest.edge[1:], np.flatnonzero(~forest.holds(len(every)))]
        forest = replace(forest, edge=np.arange(count) - 1)
        shapes = _shaped(forest, every[rows], sender)
        return Drive(forest, shapes, np.where(rows < len(edges), rows, -1))

    def with_edges(self, edges: Edges) -> "Drive":
        return replace(self, shapes=_shaped(self.forest, edges, self.shapes.sender))

    def held(self, stretch: float) -> "Drive":
        """By priors: at their scale, and free to leave its plane."""
        sender = replace(self.shapes.sender, twists=SPATIAL)
        return replace(
            self, shapes=_shaped(self.forest, self.shapes.edges.stretched(stretch), sender)
        )

    def with_gaps_at(self, poses: Poses) -> "Drive":
        """A gap between components must hold only what nothing else does, and pull at nothing."""
        if not (gaps := self.rows < 0).any():
            return self
        edges = self.shapes.edges
        found = poses.take(edges.i).inverse() @ poses.take(edges.j)
        i_R_j, i_t_j = np.where(gaps, found.R, edges.i_R_j), np.where(gaps, found.t, edges.i_t_j)
        return replace(
            self, shapes=replace(self.shapes, edges=replace(edges, i_R_j=i_R_j, i_t_j=i_t_j))
        )

    @cached_property
    def steps(self) -> Shapes:
        return self.shapes[: len(self.forest.parent) - 1]

    @cached_property
    def closing(self) -> np.ndarray:
        return np.arange(len(self.steps), len(self.shapes))

    @cached_property
    def odometry(self) -> Paths:
        return Paths.of_odometry(self.forest, self.steps)

    @cached_property
    def drift_information(self) -> DriftInformation:
        return DriftInformation(self.steps)

    def lighten(self) -> None:
        """Make room for a factor."""
        if len(self.steps) > LARGE:
            vars(self).pop("odometry", None)
            vars(self).pop("drift_information", None)

    @cached_property
    def prior(self) -> NoisePrior:
        return NoisePrior.of(self.shapes.stated, roughness(self.steps), self.shapes.sender.step)


def tree_costs(count: int, edges: Edges, sender: Sender, rng: np.random.Generator) -> np.ndarray:
    """Short and complete edges make the best steps. Loops serve only where there is no odometry."""
    turns, moves = sender.measures(edges)
    cost = np.abs(edges.j - edges.i) + 0.5 * ~moves + 0.25 * ~turns - 0.1 * edges.forced
    cost[(edges.kinds == LOOP) | (~turns & (edges.kinds != ODOMETRY))] = np.inf
    root = components(count, *(end[np.isfinite(cost)] for end in (edges.i, edges.j)))
    stray = np.bincount(root)[root] <= NEAR_GAP
    rows = np.flatnonzero((stray[edges.i] | stray[edges.j]) & (edges.kinds == LOOP) & turns)
    if len(rows):
        triangles = sample_triangles(count, edges.i, edges.j, edges.i_R_j, rng)
        cost[rows] = _LAST_RESORT
        if len(triangles.edge):
            cost[rows] -= edge_trust(triangles, len(edges), noise_level(triangles))[rows]
    return cost


def joining_gaps(i: np.ndarray, j: np.ndarray, way: float, sender: Sender) -> Edges:
    """A new component may be anywhere, like the far end of a false loop. `way` is in steps."""
    metres = sender.step * max(priors.FALSE_SHARE_OF_PATH * way, priors.GAP_STEPS)
    gaps = Edges.guessed(i, j, Poses.identity(len(i)), np.array([[priors.FALSE_RAD], [metres]]))
    return replace(gaps, metric=np.full(len(i), sender.twists.part.any()))


def step_reach(steps: Edges, sender: Sender) -> np.ndarray:
    return np.maximum(sender.motion(steps), steps.doubt[1] / sender.step)


def _shaped(forest: Forest, edges: Edges, sender: Sender) -> Shapes:
    steps = len(forest.parent) - 1
    travelled = forest.accumulate(step_reach(edges[:steps], sender))
    return Shapes.of(edges, steps, forest.between(travelled, edges.i, edges.j), sender)
