"""Warm-started IRLS, then positions: take new edges into a solution, and keep what it gained.

A solution is an optimum, so its edges pull no further. Only the new edges' residuals r drive a
correction, and the old edges answer through their Laplacian L alone. With incidence rows B and
weights W for the new edges, the keyframes turn by

    x = L^-1 B' f,    f = (B L^-1 B' + W^-1)^-1 r

which leaves those edges the residuals W^-1 f. So IRLS iterates in the small space of f.
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.averaging.costs import irls_weights
from rotavg_ros.core.averaging.irls import LEAST_WEIGHT
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.online.growing_inverse import GrowingInverse

_FEW = 16  # edges; more of them at once are cheaper with a new factorisation
_MOST_ITERATIONS = 10  # Most updates need two.
_SAME_WEIGHT = 0.02  # A smaller change of every weight moves nothing that could be measured.
_STIFFEST_PERCENTILE = 90  # of the edges' weights; the rest may claim any certainty


class WarmStartedIrls:
    """`poses` is replaced, never changed in place. Variances are (2, m), by part."""

    def __init__(self, poses: Poses, edges: ModelledEdges, variances: np.ndarray) -> None:
        self.poses = poses
        self.iterations = 0
        self._has_positions = bool(edges.space.part.any())
        self._i, self._j = edges.i, edges.j
        stiffest = np.percentile(1 / variances, _STIFFEST_PERCENTILE, axis=1, keepdims=True)
        self._least_weights = LEAST_WEIGHT * stiffest
        self._weights = np.maximum(1 / variances, self._least_weights)  # of the Laplacians
        self._inverses: list[GrowingInverse] = []  # by part; built when they are needed

    def extend(self, poses: Poses, steps: EdgeTable, variances: np.ndarray) -> None:
        """Take in new keyframes, at the `poses` that their steps give them."""
        self.poses = self.poses.followed_by(poses)
        weights = self._append(steps, 1 / variances)
        is_chain = (steps.j - steps.i == 1).all()
        if is_chain and self._has_room(keyframes=len(steps)):
            for part, inverse in enumerate(self._inverses):
                inverse.extend(weights[part])
        else:
            self.release_caches()

    def close(
        self, edges: EdgeTable, variances: np.ndarray, has_rotation: np.ndarray, cost: str
    ) -> np.ndarray:
        """Correct every keyframe for new edges, and return their robust weights."""
        residuals = edges.rotation_residuals(self.poses.R) * has_rotation
        if len(edges) > _FEW:
            turns = self._least_squares_turns(edges, residuals, variances)
            robust = np.ones(len(edges))
        else:
            turns, robust = self._irls_turns(edges, residuals, variances, cost)
        self._turn_and_place(turns, edges)
        return robust

    def release_caches(self) -> None:
        self._inverses = []

    def _least_squares_turns(
        self, edges: EdgeTable, residuals: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        forces = self._append(edges, 1 / variances)[ROTATION] * residuals
        self._factorize()
        self.iterations = 1
        return self._inverses[ROTATION].solve(self._at_keyframes(forces, edges.i, edges.j))

    def _irls_turns(
        self, edges: EdgeTable, residuals: np.ndarray, variances: np.ndarray, cost: str
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self._has_room(edges=len(edges)):
            self._factorize()
        potentials = [inverse.potentials(edges.i, edges.j) for inverse in self._inverses]
        resistances = [rows[:, edges.j] - rows[:, edges.i] for rows in potentials]
        noise = hyper.OUTLIER_SIGMAS * np.sqrt(variances[ROTATION])
        robust = np.ones(len(edges))
        for iteration in range(1, _MOST_ITERATIONS + 1):
            own = variances[ROTATION] / robust  # W^-1
            forces = np.linalg.solve(resistances[ROTATION] + np.diag(own), residuals.T).T
            remaining = np.sqrt(so3.squared_norm(forces)) * own
            reweighed = irls_weights(cost, remaining, noise, iteration).clip(LEAST_WEIGHT, 1)
            if np.abs(reweighed - robust).max() < _SAME_WEIGHT:
                break
            robust = reweighed
        self.iterations = iteration
        weights = self._append(edges, robust / variances)
        for part, inverse in enumerate(self._inverses):
            inverse.add(potentials[part], resistances[part], weights[part])
        return forces @ potentials[ROTATION], robust

    def _turn_and_place(self, turns: np.ndarray, new: EdgeTable) -> None:
        """Turn every keyframe, then place positions with the orientations fixed."""
        change, world_t = so3.exp(turns), self.poses.t
        self.poses = Poses(so3.multiply(change, self.poses.R), world_t)
        if not self._has_positions:
            return
        # An old edge asks only for its present offset, turned with its keyframe.
        i, j = self._i, self._j
        offsets = world_t.take(j, axis=1) - world_t.take(i, axis=1)
        residuals = so3.rotate(change.take(i, axis=1), offsets) - offsets
        residuals[:, -len(new) :] = new.translation_residuals(self.poses)
        forces = self._at_keyframes(self._weights[TRANSLATION] * residuals, i, j)
        self.poses = Poses(self.poses.R, world_t + self._inverses[TRANSLATION].solve(forces))

    def _has_room(self, keyframes: int = 0, edges: int = 0) -> bool:
        return bool(self._inverses) and self._inverses[ROTATION].has_room(keyframes, edges)

    def _factorize(self) -> None:
        self.release_caches()  # The old ones go first, or the peak memory would double.
        laplacian = Laplacian(self.poses.size, self._i, self._j)
        parts = [ROTATION, TRANSLATION] if self._has_positions else [ROTATION]
        self._inverses = [GrowingInverse(laplacian, self._weights[part]) for part in parts]

    def _append(self, edges: EdgeTable, weights: np.ndarray) -> np.ndarray:
        """The weights that these edges get in the Laplacians."""
        weights = np.maximum(weights, self._least_weights)
        self._i, self._j = np.concatenate([self._i, edges.i]), np.concatenate([self._j, edges.j])
        self._weights = np.concatenate([self._weights, weights], axis=1)
        return weights

    def _at_keyframes(self, forces: np.ndarray, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """B' f, (3, n)."""
        count = self.poses.size
        return np.array([np.bincount(j, f, count) - np.bincount(i, f, count) for f in forces])
