"""The one way in for a measurement: a set of factors, as in GTSAM, but many at once in arrays.

A factor says that a measurement z is h(x) plus Gaussian noise of covariance (W'W)^-1. The solvers
minimise, over all factors,

    sum of w |W (r - J dx)|^2,    r = z - h(x),    J = dh / dx

where w is a robust weight. The change dx of a keyframe is a twist in the world's axes, about the
keyframe's position, with rotation first. Factors may also have *states*: unknowns of their own,
such as a bias or a beacon's place, which change by addition.

To add a sensor, subclass `SensorFactors`. docs/contributing.md has an example.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import TERMS
from rotavg_ros.core.model.noise_levels import NO_EVIDENCE, LevelEvidence
from rotavg_ros.core.model.solution import Estimate

FINAL_WIDTH = hyper.OUTLIER_SIGMAS  # of the robust kernel, in sigmas
_NARROWING = 3.0  # of the width, from one iteration to the next
_ALL_BUT_THE_WILDEST = 95  # percent of the factors

AnySensor = TypeVar("AnySensor", bound="SensorFactors")


def narrowing_widths(first: float) -> list[float]:
    """Graduated non-convexity: the kernel's widths from `first` down to above the final one."""
    return [first, *narrowing_widths(first / _NARROWING)] if first > FINAL_WIDTH else []


def cauchy_weights(squared_errors: np.ndarray, width: float) -> np.ndarray:
    """Half at `width` sigmas."""
    return 1 / (1 + squared_errors / width**2)


class StateJacobian(NamedTuple):
    """Factor k depends on row `rows[k]` of the states called `name`."""

    name: str
    rows: np.ndarray  # (m,)
    matrices: np.ndarray  # (m, r, s): dh / dstate


class Rows(NamedTuple):
    """Of the linear system, whitened and weighted. Each row is a block of d."""

    jacobians_i: np.ndarray  # (rows, d, d): for each row's first keyframe
    jacobians_j: np.ndarray  # for its last; with only one keyframe, the first are zeros
    columns: np.ndarray  # (rows, d, 8): the residual, then the Jacobian for the calibration


class Linearization(ABC):
    """The system takes some factors' rows, and afterwards asks what its solution means for them."""

    _rows: Rows
    state_jacobians: tuple[StateJacobian, ...] = ()

    def hand_over_rows(self) -> Rows:
        """Only once: a copy here would cost a large graph much memory."""
        rows = self._rows
        del self._rows
        return rows

    @abstractmethod
    def cost(self, estimate: Estimate) -> float:
        """The weighted sum of squares that these rows approximate."""

    @abstractmethod
    def squared_errors_after(
        self, estimate: Estimate, residuals: np.ndarray | None
    ) -> np.ndarray | None:
        """What the next robust weights come from, or None to keep the present ones.

        An increment has led to `estimate`, and has left `residuals` if the linear model held.
        """

    def by_factor(self, rows: np.ndarray) -> np.ndarray:
        """The residuals of each factor, from those of the rows. A row may stand for several."""
        return rows

    def fill_in(self, twists: np.ndarray, residuals: np.ndarray, calibration: np.ndarray) -> None:
        """Set the twists of the keyframes that these rows have eliminated, if any."""
        return

    def degrees_of_freedom(self, sampled_rows: np.ndarray) -> np.ndarray | None:
        """For `level_evidence`, from what the solve leaves of unit noise, (rows, d, samples)."""
        return None

    def level_evidence(
        self, residuals: np.ndarray, degrees_of_freedom: np.ndarray | None
    ) -> LevelEvidence:
        return NO_EVIDENCE

    def allow_for(self, twists: np.ndarray, states: dict[str, np.ndarray]) -> None:
        """Take note of how uncertain the unknowns are, from samples of their errors.

        `twists` is (rows, keyframes, d, samples), and each of `states` (rows, s, samples).
        """
        return


class Factors(ABC):
    """What the refinement, the leave-one-out test and the covariances know of a measurement."""

    keyframes: np.ndarray  # (rows, 1) or (rows, 2)
    fixes_gauge: ClassVar[bool] = False  # Where none does, the first keyframe stays put.

    @abstractmethod
    def linearize(self, estimate: Estimate, weights: np.ndarray) -> Linearization: ...

    @abstractmethod
    def first_weights(self, estimate: Estimate, width: float) -> np.ndarray: ...

    def robust_weights(self, squared_errors: np.ndarray, width: float) -> np.ndarray:
        return cauchy_weights(squared_errors, width)


@dataclass(frozen=True, eq=False)
class SensorFactors(Factors):
    """m measurements of one sensor, each of r numbers; six at most."""

    keyframes: np.ndarray  # (m, 1) or (m, 2): the keys; `Engine.add_factors` makes them numbers

    @abstractmethod
    def residuals(self, estimate: Estimate) -> np.ndarray:
        """(m, r): measured less predicted."""

    @abstractmethod
    def jacobians(self, estimate: Estimate) -> np.ndarray:
        """(m, keyframes, r, 6): of the prediction, for each keyframe's twist."""

    @abstractmethod
    def whitening(self) -> np.ndarray:
        """(m, r, r): the noise model W. For independent noise, 1 / sigma on the diagonal."""

    def first_states(self, poses: Poses) -> dict[str, np.ndarray]:
        """A guess, (count, s), for each array of states. It will be `estimate.states[name]`."""
        return {}

    def state_jacobians(self, estimate: Estimate) -> list[StateJacobian]:
        return []

    def __len__(self) -> int:
        return len(self.keyframes)

    def renumbered(self: AnySensor, number: np.ndarray) -> AnySensor:
        """With keyframe k called `number[k]`."""
        return replace(self, keyframes=number[self.keyframes])

    def squared_errors(self, estimate: Estimate) -> np.ndarray:
        """Each factor's, in its own sigmas."""
        return (times(self.whitening(), self.residuals(estimate)) ** 2).sum(axis=1)

    @property
    def measures_positions(self) -> bool:
        """Whether they show how long the steps are."""
        return not self.fixes_gauge

    def first_width(self, estimate: Estimate) -> float:
        return first_width(self.squared_errors(estimate))

    def first_weights(self, estimate: Estimate, width: float) -> np.ndarray:
        return self.robust_weights(self.squared_errors(estimate), width)

    def linearize(self, estimate: Estimate, weights: np.ndarray) -> Linearization:
        return _SensorLinearization(self, estimate, weights)


def first_width(squared_errors: np.ndarray) -> float:
    """A kernel so wide that all but the wildest factors pull: at first, drift looks like a miss."""
    last = len(squared_errors) - 1
    ranks = [last // 2, last * _ALL_BUT_THE_WILDEST // 100]
    median, wildest = np.sort(squared_errors)[ranks] ** 0.5
    return max(min(wildest, hyper.FAR_PRIOR_MISS * (median + 1)), _NARROWING * FINAL_WIDTH)


class _SensorLinearization(Linearization):
    def __init__(self, factors: SensorFactors, estimate: Estimate, weights: np.ndarray) -> None:
        whitening = factors.whitening()
        self._factors, self._weights = factors, weights
        self._jacobians = whitening[:, None] @ factors.jacobians(estimate)
        self._state_jacobians = [
            state._replace(matrices=whitening @ state.matrices)
            for state in factors.state_jacobians(estimate)
        ]
        self._dimensions = whitening.any(axis=2).sum(axis=1)
        self._widening: np.ndarray | float = 1.0

        def as_rows(matrices: np.ndarray) -> np.ndarray:
            rows = np.zeros((len(matrices), 6, matrices.shape[2]))
            rows[:, : matrices.shape[1]] = matrices * np.sqrt(weights)[:, None, None]
            return rows

        has_two_keyframes = factors.keyframes.shape[1] == 2
        at_j = as_rows(self._jacobians[:, -1])
        at_i = as_rows(self._jacobians[:, 0]) if has_two_keyframes else np.zeros_like(at_j)
        columns = np.zeros((len(factors), 6, 1 + TERMS))
        columns[:, :, :1] = as_rows(times(whitening, factors.residuals(estimate))[:, :, None])
        self._rows = Rows(at_i, at_j, columns)
        self.state_jacobians = tuple(
            state._replace(matrices=as_rows(state.matrices)) for state in self._state_jacobians
        )

    def cost(self, estimate: Estimate) -> float:
        return float(self._weights @ self._factors.squared_errors(estimate))

    def allow_for(self, twists: np.ndarray, states: dict[str, np.ndarray]) -> None:
        """A factor that is far off is no outlier where the map itself is as uncertain."""
        predictions = (self._jacobians @ twists).sum(axis=1)
        for name, rows, matrices in self._state_jacobians:
            predictions += matrices @ states[name][rows]
        variances = (predictions**2).mean(axis=2).sum(axis=1) / self._dimensions
        self._widening = np.maximum(variances, 1)

    def squared_errors_after(self, estimate: Estimate, residuals: np.ndarray | None) -> np.ndarray:
        return self._factors.squared_errors(estimate) / self._widening
