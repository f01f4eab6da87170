"""The least-squares problem over whole poses. Unknowns and residuals put rotation first."""

import numpy as np
from scipy.sparse import bsr_matrix, csc_matrix

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.factor import Factor
from rotavg_ros.core.algebra.laplacian import Laplacian, compress
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.table import Edges

_ROTATION_FIRST = [3, 4, 5, 0, 1, 2]
_RANGE = 1e4  # How far a variance may lie from its peers' median, either way.
_UNMEASURED = 1e-4  # Scales a translation that was not measured; it only holds loose keyframes.


class JointProblem:
    """Edges with their covariances' shapes. Without any translation, the unknowns are rotations."""

    def __init__(self, count: int, edges: Edges, usual: np.ndarray) -> None:
        self.edges, self.size = edges, 6 if edges.metric.any() else 3
        laplacian = Laplacian(count, edges.i, edges.j)
        self.place, self.free = laplacian.elimination_places(), laplacian.free
        ones, columns = np.ones(len(edges)), np.arange(len(edges) + 1)
        self.ends = [
            csc_matrix((ones, self.place[end], columns), (count, len(edges)))
            for end in (edges.i, edges.j)
        ]
        self._stated = np.flatnonzero(edges.given.any(axis=0))
        self.shape = usual.copy()
        for row, given in zip(self.shape, edges.given, strict=True):
            if given.any():
                median = np.median(given[given > 0])
                row[given > 0] = np.clip(given[given > 0], median / _RANGE, median * _RANGE)
        self._correlation = self._whiten_correlations()
        self._at_i = edges.flipped & edges.given.any(axis=0)

    def _whiten_correlations(self) -> np.ndarray:
        """Inverse Cholesky factors of the given covariances, each block scaled to unit size."""
        edges, size = self.edges[self._stated], self.size
        if not len(edges):
            return np.empty((0, size, size))
        matrices = np.array(edges.covariance.tolist())[:, _ROTATION_FIRST][:, :, _ROTATION_FIRST]
        sigmas = np.sqrt(np.repeat(edges.given.T, 3, axis=1))
        unit = np.divide(1, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
        matrices = np.minimum(matrices, 1e30) * unit[:, :, None] * unit[:, None, :]
        matrices += np.eye(6) * np.where(sigmas > 0, 1 / _RANGE, 1)[:, None, :]
        return np.linalg.inv(np.linalg.cholesky(matrices[:, :size, :size]))

    def residuals(self, poses: Poses) -> np.ndarray:
        """World-frame residuals at each edge's j, (m, size)."""
        rotation = self.edges.rotation_residuals(poses.R)
        return np.r_[rotation, self.edges.translation_residuals(poses)][: self.size].T

    def linearize(self, poses: Poses, scale: np.ndarray, factor: Factor | None) -> "System":
        """The system at `poses`, given the inverse sigmas of the edges, (2, m)."""
        edges, size, stated = self.edges, self.size, self._stated
        whitening = np.tile(np.eye(size), (len(edges), 1, 1))
        lever = so3.skew((poses.t[:, edges.j] - poses.t[:, edges.i]) * edges.metric)
        if len(stated):
            # A covariance belongs to the edge's target as sent: its axes, and its position.
            anchor = np.where(self._at_i, edges.i, edges.j)[stated]
            body_R_world = so3.matrices(so3.conjugate(poses.R[:, anchor]))
            local = np.zeros_like(self._correlation)
            local[:, :3, :3] = local[:, -3:, -3:] = body_R_world
            if size == 6:
                local[:, 3:, :3] = body_R_world @ lever[stated] * self._at_i[stated, None, None]
            whitening[stated] = self._correlation @ local
        scale = np.array([scale[0], scale[1] * np.where(edges.metric, 1, _UNMEASURED)])
        whitening *= np.repeat(scale.T, 3, axis=1)[:, :size, None]
        at_i = -whitening * self.free[edges.i, None, None]
        if size == 6:
            at_i[:, :, :3] -= at_i[:, :, 3:] @ lever
        return System(self, at_i, whitening, factor)

    def moved(self, poses: Poses, change: np.ndarray) -> Poses:
        shifted = poses.t + change[:, 3:].T if self.size == 6 else poses.t
        return Poses(so3.multiply(so3.exp(change[:, :3].T), poses.R), shifted)


class System:
    """One linearisation: each edge's whitened Jacobians at its two ends, and a factor.

    The factor may be that of an earlier linearisation.
    """

    def __init__(
        self, problem: JointProblem, at_i: np.ndarray, at_j: np.ndarray, factor: Factor | None
    ) -> None:
        self._problem, self._at_i, self._at_j = problem, at_i, at_j
        self.factor = Factor(self._normal(), "NATURAL", problem.size) if factor is None else factor

    def _normal(self) -> csc_matrix:
        problem, at_i, at_j = self._problem, self._at_i, self._at_j
        count, size = len(problem.place), problem.size
        i, j = problem.place[problem.edges.i], problem.place[problem.edges.j]
        diagonal = self._gather(at_i, at_j)
        diagonal[problem.place[~problem.free]] = np.eye(size)
        coupling = at_i.transpose(0, 2, 1) @ at_j
        slots, indices, indptr = compress(count, i, j)
        data = np.zeros((len(indices), size, size))
        for places, blocks in zip(
            np.split(slots[:-count], 2), (coupling, coupling.transpose(0, 2, 1)), strict=True
        ):
            unique, first = np.unique(places, return_index=True)
            data[unique] += blocks[first]
            # Only edges on a pair that is taken already need the slow, unbuffered sum.
            np.add.at(data, np.delete(places, first), np.delete(blocks, first, axis=0))
        data[slots[-count:]] = diagonal
        del coupling, diagonal, blocks
        matrix = bsr_matrix((data, indices, indptr), (count * size,) * 2).tocsr()
        matrix.eliminate_zeros()
        return matrix.T

    def _gather(self, for_i: np.ndarray, for_j: np.ndarray) -> np.ndarray:
        """The transposed Jacobian times (m, size, k) arrays, by place in the elimination order."""
        total = sum(
            ends @ (jacobian.transpose(0, 2, 1) @ values).reshape(len(values), -1)
            for ends, jacobian, values in zip(
                self._problem.ends, (self._at_i, self._at_j), (for_i, for_j), strict=True
            )
        )
        return np.reshape(total, (-1, *for_i.shape[1:]))

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        return self._at_j @ residuals

    def solve(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (m, size, k) residuals: the change of each pose, and the residuals that are left."""
        edges, pulls = self._problem.edges, self._gather(whitened, whitened)
        x = self.factor.solve(pulls.reshape(-1, pulls.shape[2])).reshape(pulls.shape)
        x = x[self._problem.place]
        return x, whitened - self._at_i @ x[edges.i] - self._at_j @ x[edges.j]
