"""The least-squares problem over whole poses. Unknowns and residuals put rotation first."""

import numpy as np
from scipy.sparse import bsr_matrix

from rotavg_ros.core import so3
from rotavg_ros.core.edges import Edges
from rotavg_ros.core.laplacian import Laplacian, sparse_factor
from rotavg_ros.core.poses import Poses

_ROTATION_FIRST = [3, 4, 5, 0, 1, 2]
_RANGE = 1e4  # How far a variance may lie from its peers' median, either way.
_UNMEASURED = 1e-4  # Scales a translation that was not measured; it only holds loose keyframes.


class JointProblem:
    """Edges with their covariances' shapes. Without any translation, the unknowns are rotations."""

    def __init__(self, count: int, edges: Edges, usual: np.ndarray) -> None:
        self.edges, self.size = edges, 6 if edges.metric.any() else 3
        laplacian = Laplacian(count, edges.i, edges.j)
        self.place, self.free = laplacian.elimination_places(), laplacian.free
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
        matrices = np.stack(edges.covariance)[:, _ROTATION_FIRST][:, :, _ROTATION_FIRST]
        sigmas = np.sqrt(np.repeat(edges.given.T, 3, axis=1))
        unit = np.divide(1, sigmas, out=np.zeros_like(sigmas), where=sigmas > 0)
        matrices = np.minimum(matrices, 1e30) * unit[:, :, None] * unit[:, None, :]
        matrices += np.eye(6) * np.where(sigmas > 0, 1 / _RANGE, 1)[:, None, :]
        return np.linalg.inv(np.linalg.cholesky(matrices[:, :size, :size]))

    def residuals(self, poses: Poses) -> np.ndarray:
        """World-frame residuals at each edge's j, (m, size)."""
        rotation = self.edges.rotation_residuals(poses.R)
        return np.r_[rotation, self.edges.translation_residuals(poses)][: self.size].T

    def linearize(self, poses: Poses, scale: np.ndarray, reuse: "System | None") -> "System":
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
        blocks = np.stack([-whitening * self.free[edges.i, None, None], whitening], axis=1)
        if size == 6:
            blocks[:, 0, :, :3] -= blocks[:, 0, :, 3:] @ lever
        return System(self, whitening, blocks, reuse)

    def moved(self, poses: Poses, change: np.ndarray) -> Poses:
        shifted = poses.t + change[:, 3:].T if self.size == 6 else poses.t
        return Poses(so3.multiply(so3.exp(change[:, :3].T), poses.R), shifted)


class System:
    """One linearisation, factored, or borrowing the factor of an earlier one."""

    def __init__(
        self, problem: JointProblem, whitening: np.ndarray, blocks: np.ndarray, reuse: "System | None"
    ) -> None:
        edges, size, place = problem.edges, problem.size, problem.place
        self._whitening, self._place, self._size = whitening, place, size
        columns = np.c_[place[edges.i], place[edges.j]].ravel()
        self._jacobian = bsr_matrix(
            (blocks.reshape(-1, size, size), columns, np.arange(0, len(columns) + 1, 2)),
            (len(edges) * size, len(place) * size),
        )
        self._transposed = self._jacobian.T
        if reuse is not None:
            self._factor = reuse._factor
            return
        normal = self._transposed @ self._jacobian
        rows = np.repeat(np.arange(len(place)), np.diff(normal.indptr))
        normal.data[(rows == normal.indices) & np.isin(rows, place[~problem.free])] = np.eye(size)
        normal.sort_indices()
        self._factor = sparse_factor(normal.tocsr().T, "NATURAL", size)

    def whiten(self, residuals: np.ndarray) -> np.ndarray:
        return self._whitening @ residuals

    def solve(self, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (m, size, k) residuals: the change of each pose, and the residuals that are left."""
        sides = whitened.shape[2]
        x = self._factor.solve(self._transposed @ whitened.reshape(-1, sides))
        left = whitened - (self._jacobian @ x).reshape(whitened.shape)
        return x.reshape(-1, self._size, sides)[self._place], left
