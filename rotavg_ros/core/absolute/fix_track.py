"""A receiver's track beside the odometry. From one fix a to a later one b, they should agree:

    e = (p_b - p_a) - s Q (t_b - t_a)

The scale s comes from all neighbouring pairs, and the rotation Q from those nearby. So no alignment
is needed, and old drift does not count.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincinv

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.motion import weighted_median

NEIGHBOURS = 15  # fixes on one side, which give the heading there
_ROUNDS = 2  # of reweighting that heading
_LEVER_SHARE = 0.02  # of the way: what the local heading and the scale may be off by
_JOLT_WINDOW = 5  # steps, whose median outlasts a fault of two
_AS_IT_IS = hyper.DETERMINED_RAD**-2  # the information that holds Q and s where fixes say nothing
# A fix's error has the loops' tail. The odometry's, over a long way, has a tail to that tail.
_TAIL_SIGMAS = hyper.TAIL_SIGMAS ** np.arange(3)
_TAIL_LOG_SHARES = np.log(hyper.TAIL_SHARE) * np.arange(3)
_JUMP_NATS = 4.0  # the log of the room that a jump has: any direction, and sizes of 1 to 1000
_SLIP_NATS = 2.6  # the same for one that is forwards or backwards
_SLIP_RAD = 0.1  # by which the way may curve over the length that the odometry has missed


class Displacement(NamedTuple):
    """Between two keyframes the robot was moved, and the odometry did not notice."""

    before: int
    after: int
    shift: np.ndarray  # (3,): of the later one, in the axes of the poses
    turn: np.ndarray | None  # (4, 1): about it; None where the priors cannot tell


class FixTrack:
    """Errors are in the priors' axes. Arguments `a` and `b` number the fixes.

    If the first few are `known` to be true, those alone show the noise.
    """

    def __init__(
        self, poses: Poses, fixes: PriorTable, step_variances: np.ndarray, known: int
    ) -> None:
        self._clean = slice(known - 1 if known > 1 else None)
        self.fixes, self._noise = fixes, fixes.position_covariances
        self.dimensions = float(fixes.dimensions[:, TRANSLATION].mean())
        self._points = poses.take(fixes.keyframe).apply(fixes.offset.T).T
        self._sums = _odometry_sums(poses, fixes.keyframe, step_variances)
        self._scale, self._drift_rate = 1.0, hyper.GROSS_DRIFT_RAD_PER_STEP
        self._before = self._after = np.tile(np.eye(3), (len(fixes), 1, 1))  # Q, from either side
        a, b = np.arange(len(fixes) - 1), np.arange(1, len(fixes))
        if self.dimensions > 1:
            self._fit_headings(a, b)

        # At a wrong step the heading changes, so either side's may be the one that holds.
        by_side = np.array([self._errors(a, b, Q) for Q in (self._before[a], self._after[b])])
        self._jumps = by_side[0]
        self.squared_jumps = _squares(by_side, self._covariances(a, b)).min(axis=0)
        if (known or len(fixes)) > NEIGHBOURS / 2:
            # A jump must stand out whoever claims too little: both, or the receiver alone.
            unmeasured = np.eye(3) - self._measured_by_both(a, b)  # There the errors are zero.
            receiver_noise = self._noise[a] + self._noise[b] + unmeasured
            in_receiver_sigmas = _squares(by_side, receiver_noise).min(axis=0)
            excess = self._excess(self.squared_jumps)
            if_receiver_alone = in_receiver_sigmas / self._excess(in_receiver_sigmas)
            self.squared_jumps = np.minimum(self.squared_jumps / excess, if_receiver_alone)
            self._noise = self._noise * excess

    def log_densities(self, a: np.ndarray, later: int) -> tuple[np.ndarray, np.ndarray]:
        """Of a `later` fix, given each of the fixes a: if the odometry holds, and if not."""
        b = np.full(len(a), later)
        errors = self._errors(a, b, (self._before[a] + self._after[b]) / 2)
        of_fixes, of_odometry = self._noise[a] + self._noise[b], self._drift(a, b)
        measured = self._measured_by_both(a, b)
        tails = _TAIL_SIGMAS[:, None, None, None]
        by_tail = np.minimum(tails, hyper.TAIL_SIGMAS) ** 2 * of_fixes + tails**2 * of_odometry
        within = measured @ by_tail @ transposed(measured)
        unmeasured = np.eye(3) - measured
        volumes = np.linalg.slogdet(2 * np.pi * within + unmeasured)[1] / 2
        log_densities = -_squares(errors, within + unmeasured) / 2 - volumes
        if_holding = np.logaddexp.reduce(log_densities + _TAIL_LOG_SHARES[:, None])
        metres = np.sqrt((errors**2).sum(axis=1) + np.trace(within[0], axis1=1, axis2=2))
        return if_holding, self._at_random(metres)

    def log_densities_of_jumps(self, b: np.ndarray) -> np.ndarray:
        """Were each of these fixes off from the one before at random."""
        return self._at_random(np.linalg.norm(self._jumps[b - 1], axis=1))

    def log_odds_of_slips(self, b: np.ndarray) -> np.ndarray:
        """That the jump to each of these fixes lies along the way, rather than at random."""
        a, jumps = b - 1, self._jumps[b - 1]
        ways = times(self._before[a], self._points[b] - self._points[a])
        ways = times(self._measured_by_both(a, b), ways)
        squares = (jumps**2).sum(axis=1)
        across = squares - (jumps * ways).sum(axis=1) ** 2 / ((ways**2).sum(axis=1) + 1e-30)
        variances = np.trace(self._covariances(a, b), axis1=1, axis2=2) / 3 + _SLIP_RAD**2 * squares
        of_size = -np.log(squares) / 2 - _SLIP_NATS
        of_direction = across / variances + (self.dimensions - 1) * np.log(2 * np.pi * variances)
        log_odds = of_size - of_direction / 2 - self.log_densities_of_jumps(b)
        return np.where(self.dimensions > 1, log_odds, -np.inf)  # A height has no direction.

    def displacement(self, a: int, b: int) -> Displacement:
        before, after = self._before[a], self._after[b]
        (error,) = self._errors(np.array([a]), np.array([b]), before[None])
        turn = so3.nearest((before.T @ after)[None]) if self.dimensions > 1 else None
        keyframes = self.fixes.keyframe
        return Displacement(keyframes[a], keyframes[b], before.T @ error / self._scale, turn)

    def _excess(self, squares: np.ndarray) -> float:
        """The factor by which the clean ones of these squared errors exceed chi-squared."""
        expected = 2 * gammaincinv(self.dimensions / 2, hyper.CLEAN_PRIOR_SHARE)
        return max(_clean_quantile(squares[self._clean]) / expected, 1)

    def _at_random(self, metres: np.ndarray) -> np.ndarray:
        return -self.dimensions * np.log(metres) - _JUMP_NATS

    def _measured_by_both(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.fixes.projector[a, 3:, 3:] @ self.fixes.projector[b, 3:, 3:]

    def _errors(self, a: np.ndarray, b: np.ndarray, Q: np.ndarray) -> np.ndarray:
        by_odometry = self._scale * times(Q, self._points[b] - self._points[a])
        by_fixes = self.fixes.position[b] - self.fixes.position[a]
        return times(self._measured_by_both(a, b), by_fixes - by_odometry)

    def _covariances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._noise[a] + self._noise[b] + self._drift(a, b)

    def _drift(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The odometry's part of those covariances."""
        _, of_shifts, way = self._sums[:, b] - self._sums[:, a]
        # The heading has drifted since the first of the fixes that gave it.
        first, keyframes = np.maximum(a - NEIGHBOURS, 0), self.fixes.keyframe
        by_noise = (self._sums[ROTATION, b] - self._sums[ROTATION, first]) / 3
        by_drift = (self._drift_rate * (keyframes[b] - keyframes[first]) / 2) ** 2
        drift = (of_shifts + (by_noise + by_drift + _LEVER_SHARE**2) * way**2) * self._scale**2
        return drift[:, None, None] * np.eye(3)

    def _fit_headings(self, a: np.ndarray, b: np.ndarray) -> None:
        """By Wahba's problem on the ways from each fix to the next, with Geman-McClure weights."""
        count, by_odometry = len(self.fixes), np.diff(self._points, axis=0)
        by_fixes = by_odometry + self._errors(a, b, self._before[a])
        lengths = np.linalg.norm(by_odometry, axis=1)
        information = 3 / np.trace(self._covariances(a, b), axis1=1, axis2=2)
        ends = np.arange(count + NEIGHBOURS)
        firsts, lasts = np.maximum(ends - NEIGHBOURS, 0), np.minimum(ends, count - 1)  # of windows
        misses = np.linalg.norm(by_fixes, axis=1) - lengths
        for _ in range(_ROUNDS):
            squares = misses**2 * information
            of_clean_ones = _clean_quantile(squares[self._clean])
            usual = hyper.OUTLIER_SIGMAS**2 + hyper.STANDS_OUT**2 * of_clean_ones
            weights = information / (1 + squares / usual) ** 2
            profiles = (weights[:, None] * by_fixes)[:, :, None] * by_odometry[:, None]
            sums = np.concatenate([np.zeros((1, 3, 3)), profiles.cumsum(axis=0)])
            overall = so3.nearest_matrices(sums[-1:] + np.eye(3))
            rotations = so3.nearest_matrices(sums[lasts] - sums[firsts] + _AS_IT_IS * overall)
            turned = times(rotations[a + NEIGHBOURS // 2], by_odometry)
            along = weights @ (turned * by_fixes).sum(axis=1)
            self._scale = (along + _AS_IT_IS) / (weights @ lengths**2 + _AS_IT_IS)
            misses = np.linalg.norm(by_fixes - self._scale * turned, axis=1)
        self._before, self._after = rotations[:count], rotations[NEIGHBOURS:]

        # How fast the heading drifts shows in how the two sides put each way.
        apart = np.linalg.norm(times(self._before[a] - self._after[a], by_odometry), axis=1)
        spans = self.fixes.keyframe[lasts[a + NEIGHBOURS]] - self.fixes.keyframe[firsts[a]]
        rates = apart / (lengths * spans / 2 + 1e-30)
        self._drift_rate = max(self._drift_rate, weighted_median(rates, lengths))


def _odometry_sums(poses: Poses, keyframes: np.ndarray, step_variances: np.ndarray) -> np.ndarray:
    """(3, m): up to each keyframe, the variances of the turns and of the shifts, and the way."""
    first, end = keyframes[0], keyframes[-1] + 1
    positions = poses.t[:, first:end]
    steps = np.diff(positions, prepend=positions[:, :1])
    jolts = steps - median_filter(steps, (1, _JOLT_WINDOW), mode="mirror")
    of_turns, of_shifts = step_variances[:, first:end]
    of_shifts = of_shifts + so3.squared_norm(jolts) / hyper.TAIL_SIGMAS**2  # A jolt may be wrong.
    terms = np.array([of_turns, of_shifts, np.sqrt(so3.squared_norm(steps))])
    terms[:, 0] = 0
    return terms.cumsum(axis=1)[:, keyframes - first]


def _clean_quantile(values: np.ndarray) -> float:
    return float(np.sort(values)[int(hyper.CLEAN_PRIOR_SHARE * len(values))])


def _squares(errors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return (errors * times(np.linalg.inv(covariances), errors)).sum(axis=-1)
