"""Each edge's covariance, up to the noise levels, and its error at given poses."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import diagonals, transposed
from rotavg_ros.core.measurements.table import KINDS, LOOP, ODOMETRY, Edges
from rotavg_ros.core.model import priors
from rotavg_ros.core.model.sender import Sender, weighted_median

FIXED = 2 * len(KINDS)  # the level of what no level scales: gaps, guesses and unmeasured axes
_UNMEASURED = 100.0  # times a gap, so that no path is as doubtful
_RANGE = 300.0  # how far a stated sigma may lie from its peers', either way; more would be lost
_ROTATION_FIRST = np.eye(6)[[3, 4, 5, 0, 1, 2]]


class Linearized(NamedTuple):
    residual: np.ndarray  # (m, size): the twist, at keyframe j, to where the edge puts it
    axes: np.ndarray  # (m, size, size): from the axes of that twist to the world's


@dataclass(frozen=True, eq=False)
class Shapes:
    """An edge's error is `root` times unit noise, each column scaled by the sigma of its `level`.

    Levels count through the kinds, for rotation and then for translation. At level 1 a typical
    edge has a usual robot's noise; `stated`, by part and kind, is the level that the sender claims.
    """

    sender: Sender
    stated: np.ndarray
    edges: Edges
    kinds: np.ndarray  # as the model sees them: every step is odometry
    reach: np.ndarray  # steps of motion between the edge's ends, along the odometry
    measured: np.ndarray  # (m, 2)
    root: np.ndarray  # (m, size, size), lower triangular, in the edge's axes
    level: np.ndarray  # (m, size)

    @staticmethod
    def of(
        edges: Edges,
        steps: int,
        reach: np.ndarray,
        sender: Sender,
        stated: np.ndarray | None = None,
    ) -> "Shapes":
        """The first `steps` edges are steps."""
        # An edge that comes back to where it was is a loop, however few keyframes that took.
        kinds = np.where(
            edges.metric & (reach > 3 * np.maximum(sender.motion(edges), 1)), LOOP, edges.kinds
        )
        kinds[:steps] = ODOMETRY
        part, identity = sender.twists.part, sender.twists.identity
        measured = sender.measures(edges).T
        # A step gathers noise on its way. Another edge is measured in one go, if the robot moved.
        motion = np.where(kinds == ODOMETRY, reach, np.minimum(reach, 1))
        usual = sender.usual.T[kinds][:, part]
        root = (
            identity
            * (usual * np.sqrt(np.maximum(motion, priors.STANDING_STEPS))[:, None])[:, None]
        )
        level = len(KINDS) * part + kinds[:, None]
        widest = sender.gap[part] * np.where(kinds == ODOMETRY, 1, _UNMEASURED)[:, None]
        fixed = np.where(measured[:, part], edges.doubt.T[:, part], widest)
        if edges.given.any() and len(
            rows := np.flatnonzero(edges.given.any(axis=0) & (edges.doubt[0] == 0))
        ):
            given = _given_roots(edges[rows], usual[rows], sender)
            sigmas = diagonals(given)
            huge = sigmas > sender.huge[part]
            fixed[rows] = np.where(huge, np.minimum(sigmas, widest[rows]), fixed[rows])
            known = (fixed[rows] == 0) & (edges.given.T[rows][:, part] > 0)
            ratios = sigmas / usual[rows] * known
            if stated is None:
                stated = _typical(ratios, kinds[rows], np.minimum(reach[rows], 1), sender)
            claimed = stated.ravel()[level[rows]]
            known &= claimed > 0
            claimed[~known] = 1
            scale = np.clip(ratios / claimed, 1 / _RANGE, _RANGE) * usual[rows] / sigmas
            # Loose covariances say little of an edge that came without one, from another sensor
            # perhaps. It is taken to lie halfway between them and a usual robot's.
            root /= np.sqrt(np.maximum(stated.ravel()[level], 1))[:, None]
            root[rows] = np.where(known[:, None], given * scale[:, None], root[rows])
        root = np.where(fixed[:, None] > 0, identity * fixed[:, None], root)
        level[fixed > 0] = FIXED
        measured[kinds == ODOMETRY] = True  # What a step does not measure, it holds loosely.
        stated = np.zeros((2, len(KINDS))) if stated is None else stated
        return Shapes(sender, stated, edges, kinds, reach, measured, root, level)

    def __len__(self) -> int:
        return len(self.edges)

    def __getitem__(self, rows: np.ndarray | slice) -> "Shapes":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        columns = self.kinds, self.reach, self.measured, self.root, self.level
        return Shapes(
            self.sender, self.stated, self.edges[rows], *(column[rows] for column in columns)
        )

    def renumbered(self, number: np.ndarray) -> "Shapes":
        """For numbers that keep the keyframes' order."""
        edges = self.edges
        return replace(self, edges=replace(edges, i=number[edges.i], j=number[edges.j]))

    @property
    def say(self) -> np.ndarray:
        """Each edge's weight in learning the levels: standing tells nothing about driving."""
        return np.minimum(self.reach, 1)

    def roots(self, sigmas: np.ndarray) -> np.ndarray:
        return self.root * sigmas[self.level][:, None]

    def variances(self, sigmas: np.ndarray) -> np.ndarray:
        """(2, m): one variance for rotation and one for translation, as IRLS needs them."""
        parts, own = self.sender.twists.parts, diagonals(self.root) * sigmas[self.level]
        # An axis that was not measured must not take the others' weight away.
        counts = (self.level < FIXED) + 1e-30
        return ((own**2 * counts) @ parts + 1e-300).T / (counts @ parts + 1e-300).T

    def typical_sigmas(self, sigmas: np.ndarray) -> np.ndarray:
        """By part, the median noise per axis of the edges that move; zero if none measures it."""
        weights = (self.say[:, None] + 1e-9) * ((self.level < FIXED) @ self.sender.twists.parts > 0)
        return np.sqrt(list(map(weighted_median, self.variances(sigmas), weights.T)))

    def misfit(self, poses: Poses, sigmas: np.ndarray) -> np.ndarray:
        """Each edge's squared error at `poses`, in its own sigmas."""
        return (self.whitened(self.residual(poses), sigmas) ** 2).sum(axis=1)

    def residual(self, poses: Poses) -> np.ndarray:
        return self._residual(poses.take(self.edges.i), poses.take(self.edges.j))[0]

    def whitened(self, residual: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
        """By forward substitution, which is several times as fast as NumPy's general solver."""
        unit = np.empty_like(residual)
        for axis in range(residual.shape[1]):
            explained = np.einsum("ma,ma->m", self.root[:, axis, :axis], unit[:, :axis])
            unit[:, axis] = (residual[:, axis] - explained) / self.root[:, axis, axis]
        return unit / sigmas[self.level]

    def linearize(self, poses: Poses) -> Linearized:
        return self.linearize_between(poses.take(self.edges.i), poses.take(self.edges.j))

    def linearize_between(self, at_i: Poses, at_j: Poses) -> Linearized:
        residual, world_R = self._residual(at_i, at_j)
        return Linearized(residual, self.sender.twists.turn(world_R))

    def _residual(self, at_i: Poses, at_j: Poses) -> tuple[np.ndarray, np.ndarray]:
        twists, (turns, moves) = self.sender.twists, self.measured.T
        predicted = at_i @ self.edges.measured
        world_R = np.where(turns, at_j.R, predicted.R)
        R_world = so3.conjugate(world_R)
        residual = twists.log(
            so3.log(so3.multiply(R_world, predicted.R)),
            so3.rotate(R_world, predicted.t - at_j.t) * moves,
        )
        return residual * self.measured[:, twists.part], world_R


def as_sent_where_needed(edges: Edges, sender: Sender) -> Edges:
    """A position alone cannot be turned round, for that takes the rotation."""
    if not edges.given.any():
        return edges
    back = edges.flipped & ~sender.measures(edges)[0] & (edges.kinds != ODOMETRY)
    if not back.any():
        return edges
    i, j = np.where(back, edges.j, edges.i), np.where(back, edges.i, edges.j)
    i_R_j, i_t_j = edges.measured.inverted_where(back)
    return replace(edges, i=i, j=j, i_R_j=i_R_j, i_t_j=i_t_j, flipped=edges.flipped & ~back)


def _given_roots(edges: Edges, usual: np.ndarray, sender: Sender) -> np.ndarray:
    """Cholesky factors of the senders' covariances, at keyframe j."""
    twists = sender.twists
    basis = _ROTATION_FIRST @ twists.basis
    matrices = basis.T @ np.array(edges.covariance.tolist()).clip(-1e30, 1e30) @ basis
    if edges.flipped.any():
        across = transposed(twists.turn(edges.i_R_j)) @ twists.shift(edges.i_t_j)
        across[~edges.flipped] = twists.identity
        matrices = across @ matrices @ transposed(across)
    # A variance of zero is a certainty beside the edge's other axes, or else it is unknown.
    peers = edges.given.T[:, twists.part]
    floor = np.where((peers > 0) & (peers < usual**2), peers, usual**2) / _RANGE**2
    sigmas = np.sqrt(np.maximum(diagonals(matrices), floor))
    correlation = matrices / sigmas[:, None] / sigmas[:, :, None]
    correlation += twists.identity * (1 + _RANGE**-2 - diagonals(correlation))[:, None]
    try:
        return sigmas[:, :, None] * np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:  # Rounding in a file has cost one of them its definiteness.
        lack = np.maximum(-np.linalg.eigvalsh(correlation)[:, 0], 0)[:, None, None]
        return sigmas[:, :, None] * np.linalg.cholesky(correlation + 2 * lack * twists.identity)


def _typical(ratios: np.ndarray, kinds: np.ndarray, say: np.ndarray, sender: Sender) -> np.ndarray:
    """By part and kind, the median of the stated sigmas over the usual ones; zero for none."""
    axes = (ratios > 0) @ sender.twists.parts
    sizes = np.sqrt(ratios**2 @ sender.twists.parts / np.maximum(axes, 1)).T
    every = range(len(KINDS))
    weights = [[(say + 1e-9) * (size > 0) * (kinds == kind) for kind in every] for size in sizes]
    return np.array(
        [[weighted_median(s, w) for w in row] for s, row in zip(sizes, weights, strict=True)]
    )
