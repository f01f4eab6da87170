"""Fit poses to some of the edges, and tell how surprising each edge's residual then is."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.laplacian import Laplacian
from rotavg_ros.core.averaging.irls import LIGHTEST, average_rotations
from rotavg_ros.core.averaging.positions import place_positions, position_weights
from rotavg_ros.core.cycles.cycles import CycleErrors
from rotavg_ros.core.measurements.table import Edges

_SAMPLES = 10


class Fit:
    """Rotation averaging, then positions, on the `used` edges."""

    def __init__(
        self, edges: Edges, variances: np.ndarray, used: np.ndarray, start: np.ndarray, cost: str
    ) -> None:
        self._edges, self._variances, self._used = edges, variances, used
        self._own, own = edges[used], variances[:, used]
        self._laplacian = Laplacian(start.shape[1], self._own.i, self._own.j)
        noise = 3 * np.sqrt(own[0])
        tolerance = float(np.median(noise)) / 10
        world_R, self.weights, self.iterations = average_rotations(
            self._laplacian,
            self._own,
            start,
            1 / own[0],
            noise,
            cost,
            tolerance=tolerance,
            limit=12,
        )
        self.poses = place_positions(self._laplacian, self._own, world_R, self.weights / own[1])

    def errors(self, rows: np.ndarray, rng: np.random.Generator) -> CycleErrors:
        """Each edge against everything else that was used, as if it had been left out.

        How far the rest of the graph may be off between two keyframes is found by passing
        simulated noise through the same solve. That takes time linear in the graph.
        """
        asked, own, used = self._edges[rows], self._variances[:, rows], self._used[rows]
        spread = self._simulate(asked, np.cumsum(self._used)[rows[used]] - 1, used, rng)
        squared = asked.squared_residuals(self.poses)
        # A used edge has pulled the fit its way; `kept` is the part of its error that is left.
        kept = np.where(used, np.clip(spread / own, 1e-12, 1), 1)
        unchecked = kept[0] < 1e-7
        path = np.where(used, own / kept - own, spread)
        return CycleErrors(squared / kept**2 * ~unchecked, own, path)

    def _simulate(
        self, asked: Edges, slots: np.ndarray, used: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The variance of residuals for used edges, and of the fitted motion for the others."""
        own, laplacian, variances = self._own, self._laplacian, self._variances[:, self._used]
        shape = 3, _SAMPLES, len(own)

        def fitted(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
            pulls = laplacian.gather((errors * weights).reshape(-1, len(own)))
            return laplacian.factor(weights)(pulls).reshape(3, _SAMPLES, -1)

        def spread(
            x: np.ndarray, errors: np.ndarray, extra: np.ndarray | float = 0.0
        ) -> np.ndarray:
            residual = x[..., asked.i] - x[..., asked.j] + extra
            residual[..., used] += errors[..., slots]
            return (residual**2).mean(axis=(0, 1))

        def swing(edges: Edges) -> np.ndarray:
            steps = so3.rotate(self.poses.R[:, edges.i], edges.i_t_j)
            return so3.cross(turns[..., edges.i], steps[:, None])

        def noise(variance: np.ndarray) -> np.ndarray:
            return (2 * rng.integers(0, 2, shape, np.int8) - 1) * np.sqrt(variance)

        weights, errors = 1 / variances[0], noise(variances[0])
        turns = fitted(errors, np.maximum(weights, LIGHTEST * weights.max()))
        rotation = spread(turns, errors)
        if not own.metric.any():
            return np.array([rotation, np.full(len(asked), 1e30)])
        # A keyframe that only rotations place can be anywhere.
        weights = position_weights(own, 1 / variances[1])
        errors = noise(1 / weights)
        shifts = fitted(errors + swing(own), weights)
        return np.array([rotation, spread(shifts, errors, swing(asked))])
