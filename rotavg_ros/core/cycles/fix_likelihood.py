"""How likely a receiver's fixes are, for any noise of the receiver and of the odometry.

Let e be the misses of some fixes against dead reckoning, in their stated sigmas. They are Gaussian:

    K = r^2 K_rotation + t^2 K_translation + K_gaps + w^2 I + K_bias + G G'

r and t are the steps' noise levels, and w that of the white noise. G has a few dense columns: the
unknown world frame, the calibration, and the scale of all lengths. The marginal likelihood is

    log p(e) = -e' K^-1 e / 2 - log det K / 2

Its curvature is taken from the average information matrix (AI-REML). Loops are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.path_sums import PathSums, hinges_of
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import HELD_FIXED, with_heading_drift, with_usual_drift
from rotavg_ros.core.model.receiver_bias import ReceiverBias
from rotavg_ros.core.model.solution import Estimate

# The parameters are logarithms: of r and t; of w; of how fast the bias grows, across and up, which
# the fixes show better than its size; and of its memory. Without a bias there are only three.
STEPS, WHITE, ACROSS, UP, MEMORY = slice(0, 2), 2, 3, 4, 5

_BLOCKS, _PAIRS_IN_BLOCK = 3, 12  # of neighbouring fixes; the work grows with the cube of them all
_LONGEST_STRIDE = 16  # fixes from one pair to the next; over more, drift would hide the bias
_FRAME_SIGMAS = np.repeat([1.0, 1e4], 3)  # rad and m: as good as unknown
_JITTER = 1e-12  # of the diagonal, which keeps K definite behind a gap


class Likelihood(NamedTuple):
    log_density: float
    gradient: np.ndarray
    information: np.ndarray
    scale: float  # the likeliest change of all lengths, as a share


class FixLikelihood:
    """Linearised at the estimate, with a row for each measured direction of a sample of fixes."""

    def __init__(self, tree: OdometryTree, estimate: Estimate, fixes: PriorTable) -> None:
        self._usual = _usual_bias(fixes)
        self._fixes = fixes = fixes[_sample(len(fixes))]
        self._fix_of, direction = np.nonzero(fixes.whitening[:, 3:].any(axis=2))
        whitening = fixes.whitening[self._fix_of, 3 + direction]  # (rows, 6)
        self._whitening = whitening[:, 3:]

        poses = estimate.poses
        coarse = tree.odometry.coarse_with(SPATIAL, np.r_[fixes.keyframe, hinges_of(tree.steps)])
        sums = coarse.linearized(poses.take(coarse.kept))
        ends = coarse.number[fixes.keyframe][self._fix_of]
        levers = (poses.t[:, fixes.keyframe] + fixes.levers(poses) - sums.centre)[:, self._fix_of]
        jacobians = np.einsum("ra,rab->rb", whitening, SPATIAL.shift(levers))
        means = np.einsum("ra,rak->rk", jacobians, sums.means[ends])
        self._errors = (whitening * fixes.residuals(poses)[self._fix_of]).sum(axis=1) - means[:, 0]
        self._of_steps = _shared_covariances(sums, ends, jacobians)

        usual_drift = with_usual_drift(HELD_FIXED, estimate.levels, tree.steps)
        calibration = means[:, 1:] @ with_heading_drift(usual_drift, poses, tree.motion)
        self._dense = np.c_[jacobians * _FRAME_SIGMAS, calibration]
        self._by_scale = (self._whitening * levers.T).sum(axis=1)

    def bias(self, parameters: np.ndarray) -> ReceiverBias:
        white, across, up, memory = np.exp(parameters[WHITE:])
        return self._usual._replace(
            sigmas=self._usual.sigmas * [across, across, up] * memory**0.5,
            memory=self._usual.memory * memory,
            white_level=np.hypot(white, hyper.LEAST_WHITE),
        )

    def at(self, parameters: np.ndarray, scale: float, scale_sigma: float) -> Likelihood:
        """The last two are the prior on the change of all lengths."""
        covariance, derivatives = self._covariance(parameters)
        dense = np.c_[self._dense, self._by_scale * scale_sigma]
        inverse, log_determinant = _inverse(covariance, dense)
        errors = self._errors - scale * self._by_scale
        multipliers = inverse @ errors
        changes = derivatives @ multipliers
        traces = derivatives.reshape(len(parameters), -1) @ inverse.ravel()
        return Likelihood(
            log_density=-(errors @ multipliers + log_determinant) / 2,
            gradient=(changes @ multipliers - traces) / 2,
            information=changes @ inverse @ changes.T / 2,
            scale=scale + scale_sigma**2 * self._by_scale @ multipliers,
        )

    def _covariance(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K without its dense columns, and its derivative for each parameter."""
        variances, identity = np.exp(2 * parameters), np.eye(len(self._errors))
        halves = np.empty((len(parameters), *identity.shape))  # of the derivatives
        halves[STEPS] = self._of_steps[STEPS] * variances[STEPS, None, None]
        halves[WHITE] = variances[WHITE] * identity
        if len(parameters) > ACROSS:
            bias, by_pair = self.bias(parameters), np.ix_(self._fix_of, self._fix_of)
            roots = self._whitening * bias.sigmas_of(self._fixes)[self._fix_of]
            correlations = bias.correlations(self._fixes)[by_pair]
            halves[ACROSS] = roots[:, :2] @ roots[:, :2].T * correlations
            halves[UP] = np.outer(roots[:, 2], roots[:, 2]) * correlations
            memories = self._fixes.intervals.cumsum() / bias.memory
            memories_apart = np.abs(memories[:, None] - memories)[by_pair]
            halves[MEMORY] = (halves[ACROSS] + halves[UP]) * (1 + memories_apart) / 2
        constant = self._of_steps[-1] + hyper.LEAST_WHITE**2 * identity
        return halves[:MEMORY].sum(axis=0) + constant, 2 * halves


def _usual_bias(fixes: PriorTable) -> ReceiverBias:
    """The one whose parameters are all zero."""
    typical_sigma = float(np.median(fixes.mean_information[:, TRANSLATION]) ** -0.5)
    stated = np.median(fixes.position_covariances.diagonal(0, 1, 2), axis=0)
    east, north, up = np.where(stated > 0, stated, typical_sigma**2)
    across = (east + north) / 2
    intervals = fixes.intervals
    spacing = np.median(intervals) or intervals.mean() or 1.0  # Keyframes may have several each.
    memory = spacing * min(hyper.MEMORY_FIXES, hyper.MEMORY_SHARE * len(fixes))
    return ReceiverBias(np.sqrt([across, across, up]), memory, 1.0, typical_sigma)


def _sample(count: int) -> np.ndarray:
    """Pairs of neighbours, which show the white noise, at strides that show the memory."""
    stride = np.clip(count / (_BLOCKS * _PAIRS_IN_BLOCK), 2, _LONGEST_STRIDE)
    in_block = stride * np.arange(_PAIRS_IN_BLOCK)
    blocks = np.linspace(0, max(count - 2 - in_block[-1], 0), _BLOCKS)
    firsts = np.add.outer(blocks, in_block).astype(np.intp).ravel()
    return np.unique(np.r_[firsts, firsts + 1].clip(max=count - 1))


def _shared_covariances(sums: PathSums, ends: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
    """(3, rows, rows): K_rotation, K_translation and K_gaps. Two rows share the way to a fork."""
    count = len(ends)
    forks = sums.forest.common_ancestor(np.repeat(ends, count), np.tile(ends, count))
    by_keyframe = np.tensordot(sums.covariances, jacobians, (3, 1))  # (keyframes, 3, 6, rows)
    at_forks = by_keyframe[forks.reshape(count, count), :, :, np.arange(count)[:, None]]
    return np.einsum("rsca,sa->crs", at_forks, jacobians)


def _inverse(covariance: np.ndarray, dense: np.ndarray) -> tuple[np.ndarray, float]:
    """Of `covariance` + G G' for the `dense` columns G, by Woodbury's identity; and the log det."""
    covariance.flat[:: len(covariance) + 1] *= 1 + _JITTER
    lower = np.linalg.cholesky(covariance)
    whitening = lapack.dtrtri(lower, lower=1)[0]
    basis, triangle = np.linalg.qr(np.r_[whitening @ dense, np.eye(dense.shape[1])])
    explained = basis[: len(lower)].T @ whitening
    log_determinant = 2 * np.log(np.abs(np.r_[lower.diagonal(), triangle.diagonal()])).sum()
    return whitening.T @ whitening - explained.T @ explained, log_determinant
