"""Priors as factors, and their verdicts.

A prior is true or false by a mixture of four Gaussians in its own sigmas: the edges' core and tail
against a near and a far miss. That rejects it from about six sigmas.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np
from scipy.special import expit

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.factors import FINAL_WIDTH, SensorFactors, cauchy_weights
from rotavg_ros.core.model.solution import Estimate, WorldAlignment

_COMPONENT_SIGMAS = np.array([1, hyper.TAIL_SIGMAS, hyper.NEAR_MISS, hyper.FAR_PRIOR_MISS])
_COMPONENT_LOG_SHARES = np.log(
    [
        (1 - hyper.FALSE_PRIOR_SHARE) * (1 - hyper.TAIL_SHARE),
        (1 - hyper.FALSE_PRIOR_SHARE) * hyper.TAIL_SHARE,
        hyper.FALSE_PRIOR_SHARE / 2,
        hyper.FALSE_PRIOR_SHARE / 2,
    ]
)
_LEAST_TRUST = 0.1  # of `first_trust`: a prior with less stands out from its neighbours
_GAUGE_STIFFNESS = 1e3  # per radian and metre, in the directions that no prior measures
# The same in all others, for when the verdicts leave no prior to hold the map.
_GAUGE_FALLBACK = np.diag(np.repeat([1.0, 1e-3], 3))

YAW = 2  # of a twist in the world's axes

AnyPriors = TypeVar("AnyPriors", bound="PriorFactors")


@dataclass(frozen=True, eq=False)
class PriorFactors(SensorFactors):
    table: PriorTable  # at the learned levels
    gate: float
    in_false_run: np.ndarray
    first_trust: np.ndarray  # each one's weight while the kernel is still wide

    @classmethod
    def of(
        cls: type[AnyPriors], table: PriorTable, gate: float, in_false_run: np.ndarray | None = None
    ) -> AnyPriors:
        if in_false_run is None:
            in_false_run = np.zeros(len(table), bool)
        return cls(table.keyframe[:, None], table, gate, in_false_run, np.ones(len(table)))

    def __getitem__(self, rows: np.ndarray) -> "PriorFactors":
        chosen = PriorFactors.of(self.table[rows], self.gate, self.in_false_run[rows])
        return replace(chosen, first_trust=self.first_trust[rows])

    def renumbered(self, number: np.ndarray) -> "PriorFactors":
        return replace(self, keyframes=number[self.keyframes], table=self.table.renumbered(number))

    @property
    def measures_positions(self) -> bool:
        return bool(self.table.dimensions[:, TRANSLATION].any())

    @property
    def is_trusted(self) -> np.ndarray:
        """Whether each is in no false run, and does not stand out from its neighbours."""
        return ~self.in_false_run & (self.first_trust > _LEAST_TRUST)

    def residuals(self, estimate: Estimate) -> np.ndarray:
        return self.table.residuals(estimate.poses)

    def jacobians(self, estimate: Estimate) -> np.ndarray:
        return SPATIAL.shift(self.table.levers(estimate.poses))[:, None]

    def whitening(self) -> np.ndarray:
        return self.table.whitening

    def robust_weights(self, squared_errors: np.ndarray, width: float) -> np.ndarray:
        """Verdicts wait for the final width."""
        weights = cauchy_weights(squared_errors, width)
        if width > FINAL_WIDTH:
            return np.where(self.in_false_run, 0.0, weights * self.first_trust)
        return np.where(self.log_odds(squared_errors) > 0, weights, 0.0)

    def log_odds(self, squared_errors: np.ndarray) -> np.ndarray:
        squared = squared_errors[:, None] * (hyper.DEFAULT_GATE / self.gate) ** 2
        volumes = self.table.dimensions.sum(axis=1)[:, None] * np.log(_COMPONENT_SIGMAS)
        densities = _COMPONENT_LOG_SHARES - squared / _COMPONENT_SIGMAS**2 / 2 - volumes
        core, tail, near_miss, far_miss = densities.T
        log_odds = np.logaddexp(core, tail) - np.logaddexp(near_miss, far_miss)
        return np.where(self.in_false_run, np.minimum(log_odds, -hyper.CLEAR_NATS), log_odds)

    def judged(self, alignment: WorldAlignment, poses: Poses) -> WorldAlignment:
        """The `alignment`, with these priors' verdicts at `poses`."""
        squared_errors = self.table.squared_errors(poses)
        return alignment._replace(
            weights=self.robust_weights(squared_errors, FINAL_WIDTH),
            probabilities=expit(self.log_odds(squared_errors)),
        )


@dataclass(frozen=True, eq=False)
class GaugeFactor(SensorFactors):
    """Beside priors: it keeps the first keyframe still in the directions that they leave free."""

    free_motions: np.ndarray  # (6, 6), a projector
    fixes_gauge: ClassVar[bool] = True

    @classmethod
    def of(cls, free_motions: np.ndarray) -> "GaugeFactor":
        return cls(np.zeros((1, 1), np.intp), free_motions)

    def renumbered(self, number: np.ndarray) -> "GaugeFactor":
        """It stays on whichever keyframe is the first."""
        return self

    def residuals(self, estimate: Estimate) -> np.ndarray:
        return np.zeros((1, 6))

    def jacobians(self, estimate: Estimate) -> np.ndarray:
        return np.eye(6)[None, None]

    def whitening(self) -> np.ndarray:
        return (self.free_motions * _GAUGE_STIFFNESS + _GAUGE_FALLBACK)[None]


@dataclass(frozen=True, eq=False)
class GaugeOnEarth(GaugeFactor):
    """For covariances under fixes. East is then no convention, so a free heading is unknown."""

    def whitening(self) -> np.ndarray:
        free = self.free_motions
        if free[YAW, YAW] < 0.5:
            return super().whitening()
        but_for_heading = free - np.outer(free[YAW], free[YAW]) / free[YAW, YAW]
        whitening = but_for_heading * _GAUGE_STIFFNESS + _GAUGE_FALLBACK
        whitening[YAW, YAW] = hyper.UNKNOWN_HEADING_VARIANCE**-0.5
        return whitening[None]
