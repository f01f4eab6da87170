"""How firmly priors hold their keyframes: their odds, by the edges' own tail and misses."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times
from rotavg_ros.core.measurements.anchors import Anchors
from rotavg_ros.core.model import priors, score

TIGHT = priors.OUTLIER_SIGMAS
_NARROWING = 3.0  # from one step to the next, while the map is pulled into place
_STILL = 1e3  # per radian and metre
_LOOSELY = np.diag(np.repeat([1.0, 1e-3], 3))  # for when the verdicts leave no prior to hold it
_SIGMAS = np.array([1, priors.TAIL_SIGMAS, priors.NEAR_MISS, priors.FAR_PRIOR_MISS])
_TRUE = 1 - priors.FALSE_PRIOR_SHARE
_SHARES = np.log(
    [
        _TRUE * (1 - priors.TAIL_SHARE),
        _TRUE * priors.TAIL_SHARE,
        *[priors.FALSE_PRIOR_SHARE / 2] * 2,
    ]
)


class Holding(NamedTuple):
    anchors: Anchors  # at their learned levels
    gate: float
    free: np.ndarray  # (6, 6): the projector onto the motions of the whole map that they leave
    trust: np.ndarray | float = 1.0  # each one's weight while the map is pulled into place

    def odds(self, misfit: np.ndarray) -> np.ndarray:
        squared = misfit[:, None] * (score.GATE / self.gate) ** 2 / _SIGMAS**2
        ways = _SHARES - squared / 2 - self.anchors.freedom.sum(axis=1)[:, None] * np.log(_SIGMAS)
        return np.logaddexp(*ways.T[:2]) - np.logaddexp(*ways.T[2:])

    def weights(self, misfit: np.ndarray, width: float = TIGHT) -> np.ndarray:
        """Half at `width` sigmas. Verdicts wait until that is tight: drift looks like a miss."""
        cauchy = 1 / (1 + misfit / width**2)
        return cauchy * (self.trust if width > TIGHT else self.odds(misfit) > 0)

    def width(self, poses: Poses) -> float:
        """One to start from, at which all but the wildest priors pull."""
        misfit = np.sort(self.anchors.misfit(poses))
        usual, far = misfit[[(len(misfit) - 1) // 2, (len(misfit) - 1) * 19 // 20]] ** 0.5
        return max(min(far, priors.FAR_PRIOR_MISS * (usual + 1)), _NARROWING * TIGHT)

    def slack(self, poses: Poses, changes: np.ndarray) -> np.ndarray:
        """How many times as doubtful as each prior its keyframe is, from samples of its twist."""
        anchors = self.anchors
        seen = anchors.whitening @ SPATIAL.shift(anchors.linearize(poses)[1]) @ changes
        return np.maximum((seen**2).mean(axis=2).sum(axis=1) / anchors.freedom.sum(axis=1), 1)

    def rows(
        self, poses: Poses, width: float, slack: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whitened Jacobians, residuals and weights. A last row keeps the free motions still."""
        anchors, (residual, lever) = self.anchors, self.anchors.linearize(poses)
        residual = times(anchors.whitening, residual)
        weights = self.weights((residual**2).sum(axis=1) / slack, width)
        scale = np.sqrt(weights)[:, None]
        jacobians = anchors.whitening @ SPATIAL.shift(lever) * scale[:, :, None]
        still = self.free * _STILL + _LOOSELY
        return np.r_[jacobians, [still]], np.r_[residual * scale, np.zeros((1, 6))], weights


def widths(width: float) -> list[float]:
    """From `width` down, and twice the tight one."""
    return [width, *widths(width / _NARROWING)] if width > TIGHT else [TIGHT, TIGHT]
