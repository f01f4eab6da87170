"""The errors of some cycles, and their covariances at any noise levels."""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.table import KINDS, ODOMETRY
from rotavg_ros.core.model import calibration, score
from rotavg_ros.core.model.noise import Evidence
from rotavg_ros.core.model.shapes import FIXED, Shapes

STEP_LEVELS = np.array([ODOMETRY, len(KINDS) + ODOMETRY, FIXED])


@dataclass(frozen=True, eq=False)
class Cycles:
    """Cycles, each in the frame of the edge of `shapes` that closes it. One row for each."""

    shapes: Shapes
    error: np.ndarray
    effects: np.ndarray  # (size, 7): of the calibration terms
    steps: np.ndarray  # (3, size, size): the steps' covariance, for each of STEP_LEVELS
    root: np.ndarray  # of the covariance of the edges that are not steps, as in `Shapes`
    level: np.ndarray
    slack: np.ndarray  # (size,): the variance of rounding and of linearisation
    from_world: np.ndarray  # (size, size)

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, rows: np.ndarray) -> "Cycles":
        return Cycles(*(getattr(self, name)[rows] for name in self.__match_args__))

    def own(self, sigmas: np.ndarray) -> np.ndarray:
        root = self.root * sigmas[self.level][:, None]
        return root @ transposed(root) + self.slack[:, None] * self.shapes.sender.twists.identity

    def covariance(self, sigmas: np.ndarray, spreads: np.ndarray = calibration.OFF) -> np.ndarray:
        effects = self.effects @ spreads
        steps = np.einsum("c,mcab->mab", sigmas[STEP_LEVELS] ** 2, self.steps)
        return self.own(sigmas) + steps + effects @ transposed(effects)

    def densities(
        self, sigmas: np.ndarray, spreads: np.ndarray = calibration.OFF, gate: float = score.GATE
    ) -> score.Densities:
        """Of each cycle on its own."""
        return score.densities(
            self.error, self.covariance(sigmas, spreads), self.shapes, sigmas, gate
        )

    def evidence(self, sigmas: np.ndarray, weights: np.ndarray) -> Evidence:
        """What the cycles say about the levels, taken as true and as independent."""
        inverse = np.linalg.inv(self.covariance(sigmas)) * weights[:, None, None]
        pull = times(inverse, self.error) / np.sqrt(weights + 1e-300)[:, None]
        found = np.einsum("ma,mcab,mb->c", pull, self.steps, pull)
        expected = np.einsum("mab,mcab->c", inverse, self.steps)
        return self.evidence_with(sigmas, pull, inverse, found, expected)

    def evidence_with(
        self, sigmas: np.ndarray, pull: np.ndarray, inverse: np.ndarray, *of_steps: np.ndarray
    ) -> Evidence:
        """`pull` is S^-1 error, `inverse` the diagonal blocks of S^-1; the steps' part is given."""
        root = self.root * sigmas[self.level][:, None]
        own = times(transposed(root), pull) ** 2, (root * (inverse @ root)).sum(axis=1)
        steps = (values * sigmas[STEP_LEVELS] ** 2 for values in of_steps)
        return Evidence.summed(self.level, *own).plus(Evidence.summed(STEP_LEVELS, *steps))
