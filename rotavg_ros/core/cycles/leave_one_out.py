"""Each revisit's cycle through everything else that is accepted: its leave-one-out residual.

A rejected revisit's error is simply its leader's residual. Its covariance is that of the two ends'
relative pose, plus the leader's own.

An accepted revisit has pulled the map towards itself. Let it move freely as one body, by a twist
u: its edges' residuals then have a gradient g for u, with some covariance G. Left out, it would be
off by G^-1 g, with the covariance G^-1.

Both covariances are sample covariances of unit noise that is passed through the linear system, so
a round takes time linear in the graph, whatever sensors it has.
"""

import numpy as np

from rotavg_ros.core.algebra.blockwise import summing
from rotavg_ros.core.algebra.twists import diagonals, times, transposed
from rotavg_ros.core.cycles.problem import Inliers
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.refinement.gauss_newton import Refinement

FEWEST_SAMPLES = 8  # for each axis: a covariance then errs by about a nat in the odds
_MOST_SAMPLES = 128  # for each axis
_CHEAP = 400_000  # numbers, a few milliseconds' work; a small graph gets samples up to this
_BATCHES = 4  # All at once, they would take more memory than the factorisation.


class LeaveOneOut:
    """`error` is (revisits, d) and `covariance` (revisits, d, d), in the axes of the `leaders`.

    The `refinement` is that of the accepted edges, with the leaders' ends among its unknowns.
    """

    def __init__(
        self, leaders: ModelledEdges, inliers: Inliers, refinement: Refinement, seed: int
    ) -> None:
        system, estimate = refinement.system, refinement.estimate
        accepted, rejected, size = inliers.accepted, ~inliers.accepted, leaders.space.size
        self.error, to_world = leaders.linearize(estimate.poses)
        as_bodies = _RigidRevisits(leaders, to_world, inliers, refinement)

        affordable = _CHEAP // ((len(system.graph.i) + len(leaders)) * size**2)
        whole_batches = affordable // _BATCHES * _BATCHES
        self.samples_per_axis = min(max(whole_batches, FEWEST_SAMPLES), _MOST_SAMPLES)
        count = size * self.samples_per_axis
        self._batches = [np.empty((len(leaders), size, count // _BATCHES)) for _ in range(_BATCHES)]
        squares = np.zeros((len(leaders), size, size))
        for k, batch in enumerate(self._batches):
            samples = system.sample(estimate.calibration_prior, batch.shape[2], seed * _BATCHES + k)
            relative = system.relative(samples.twists, leaders.i[rejected], leaders.j[rejected])
            batch[rejected] = transposed(to_world[rejected]) @ relative
            batch[accepted] = as_bodies.gradients(samples.residuals[as_bodies.system_rows])
            del samples
            squares += batch @ transposed(batch)

        self.covariance = squares / count
        information = self.covariance[accepted]
        information += (1e-12 * diagonals(information) + 1e-30)[:, None] * leaders.space.identity
        inverse = np.linalg.inv(information)
        self.covariance[accepted] = inverse
        residuals = refinement.edge_residuals[as_bodies.edge_rows, :, None]
        self.error[accepted] = times(inverse, as_bodies.gradients(residuals)[:, :, 0])
        self._samples_to_errors = np.tile(leaders.space.identity, (len(leaders), 1, 1))
        self._samples_to_errors[accepted] = inverse

        # The loops of a revisit may share an error as large as one loop's own.
        own = leaders.sqrt_covariance_at(estimate.levels)
        not_yet_counted = np.where(accepted, 1 - 1 / inliers.revisits.sizes, 1.0)
        self.covariance += own @ transposed(own) * not_yet_counted[:, None, None]

    @property
    def squared_sigmas(self) -> np.ndarray:
        weighted = np.linalg.solve(self.covariance, self.error[:, :, None])[:, :, 0]
        return (self.error * weighted).sum(axis=1)

    def whitened_samples(self, rows: np.ndarray) -> np.ndarray:
        """(rows, d, samples): of these revisits' errors. They show how those are correlated."""
        lower = np.linalg.cholesky(self.covariance[rows])
        whitening = np.linalg.solve(lower, self._samples_to_errors[rows])
        return whitening @ np.concatenate([batch[rows] for batch in self._batches], axis=2)


class _RigidRevisits:
    """The accepted revisits, each free to move as one body about its leader's newer end."""

    def __init__(
        self, leaders: ModelledEdges, to_world: np.ndarray, inliers: Inliers, refinement: Refinement
    ) -> None:
        between, positions = refinement.system.graph.between, refinement.estimate.poses.t
        revisit_of = inliers.revisits.revisit_of
        revisit_of = revisit_of[inliers.accepted[revisit_of]]  # for each accepted edge
        self.edge_rows = slice(between.step_count, None)
        self.system_rows = slice(len(between.alone) - len(revisit_of), len(between.alone))
        levers = positions[:, between.edges.j[self.edge_rows]] - positions[:, leaders.j[revisit_of]]
        at_j = refinement.system.jacobians_j[self.system_rows]
        self._transposed = transposed(at_j @ leaders.space.shift(levers) @ to_world[revisit_of])
        number = np.cumsum(inliers.accepted) - 1
        self._by_revisit = summing(number[revisit_of], inliers.accepted.sum())

    def gradients(self, residuals: np.ndarray) -> np.ndarray:
        """g, (accepted revisits, d, k), from their edges' whitened residuals, (edges, d, k)."""
        _, size, count = residuals.shape
        by_edge = (self._transposed @ residuals).reshape(-1, size * count)
        return (self._by_revisit @ by_edge).reshape(-1, size, count)
