"""Each revisit's cycle through all the others, from noise that is passed through the solve."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.rows import summing
from rotavg_ros.core.algebra.twists import diagonals, times, transposed
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.short import Revisits
from rotavg_ros.core.refinement.gauss_newton import Refined

SAMPLES, _MOST_SAMPLES = 8, 128  # for each axis
_CHEAP = 400_000  # numbers; a small graph gets as many samples as make up this
_BATCHES = 4  # All at once, they would take more memory than the factor.


class Samples(NamedTuple):
    """Of each cycle's error, once they are taken through its matrix in `maps`."""

    batches: list[np.ndarray]
    maps: np.ndarray

    @property
    def per_axis(self) -> float:
        return sum(batch.shape[2] for batch in self.batches) / self.maps.shape[1]

    def whitened(self, rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        maps = np.linalg.solve(np.linalg.cholesky(covariance[rows]), self.maps[rows])
        return maps @ np.concatenate([batch[rows] for batch in self.batches], axis=2)


def left_out(
    drive: Drive, revisits: Revisits, accepted: np.ndarray, refined: Refined, seed: int
) -> tuple[np.ndarray, Samples, np.ndarray]:
    """The cycles' errors, samples of those, and their covariances."""
    (poses, sigmas, spreads, *_), _, system, left, *_ = refined
    leaders, twists = drive.shapes[revisits.leader], drive.shapes.sender.twists
    affordable = (
        _CHEAP // ((len(system.at_j) + len(leaders)) * twists.size**2) // _BATCHES * _BATCHES
    )
    i, j = leaders.edges.i, leaders.edges.j
    count = twists.size * min(max(affordable, SAMPLES), _MOST_SAMPLES)
    (error, axes), root = leaders.linearize(poses), leaders.roots(sigmas)
    # Were an accepted revisit free to move as a whole, its edges' joint pull would move it.
    group, members = revisits.group[accepted[revisits.group]], slice(len(drive.steps), None)
    rows = slice(len(system.problem.single) - len(group), len(system.problem.single))
    offset = poses.t[:, system.problem.shapes.edges.j[members]] - poses.t[:, j[group]]
    lever = transposed(system.at_j[rows] @ twists.shift(offset) @ axes[group])
    by_revisit = summing(np.cumsum(accepted)[group] - 1, accepted.sum())

    def pull(residuals: np.ndarray) -> np.ndarray:
        size, columns = residuals.shape[1:]
        return (by_revisit @ (lever @ residuals).reshape(-1, size * columns)).reshape(
            -1, size, columns
        )

    samples, out = Samples([], np.zeros_like(root) + twists.identity), ~accepted
    covariance, each = np.zeros_like(root), count // _BATCHES
    for batch in range(_BATCHES):
        changes, leftover = system.simulate(spreads, each, seed * _BATCHES + batch)
        samples.batches.append(part := np.empty((len(i), twists.size, each)))
        part[out] = transposed(axes[out]) @ system.between(changes, i[out], j[out])
        part[accepted] = pull(leftover[rows])
        del changes, leftover
        covariance += part @ transposed(part)
    own, covariance = root @ transposed(root), covariance / count
    information = covariance[accepted]
    information += (1e-12 * diagonals(information) + 1e-30)[:, None] * twists.identity
    covariance[accepted] = samples.maps[accepted] = inverse = np.linalg.inv(information)
    error[accepted] = times(inverse, pull(left[members, :, None])[:, :, 0])
    # The loops of a revisit may share an error as large as one loop's own.
    covariance += own * (1 - accepted / revisits.size)[:, None, None]
    return error, samples, covariance
