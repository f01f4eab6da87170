"""A receiver's track beside the odometry. From one fix a to a later one b, they should agree:

    e = (p_b - p_a) - s Q (t_b - t_a)

The scale s and the local rotation Q come from the track itself (track_headings.py). So no alignment
is needed, and old drift does not count. The covariance of e has the fixes' noise, the steps' noise,
and the odometry's systematic errors. Of the last, a long track shows how much there is.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincinv

from rotavg_ros.core.absolute.track_headings import (
    NEIGHBOURS,
    Headings,
    Ways,
    clean_quantile,
    fit_headings,
)
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

_LEVER_SHARE = 0.02  # of the way: what the local heading and the scale may be off by, at most
_SYSTEMATIC_LEVELS = 1 / 8, 1 / 4, 1 / 2  # of that, and of a gross drift: the better odometries
_FEWEST_WINDOWS = 3  # of `NEIGHBOURS` fixes, to show such a level
_JOLT_WINDOW = 5  # steps, whose median outlasts a fault of two
# A fix's error has the loops' tail. The odometry's, over a long way, has a tail to that tail.
_TAIL_SIGMAS = hyper.TAIL_SIGMAS ** np.arange(3)
_TAIL_LOG_SHARES = np.log(hyper.TAIL_SHARE) * np.arange(3)
_JUMP_NATS = 4.0  # the log of the room that a jump has: any direction, and sizes of 1 to 1000


class Displacement(NamedTuple):
    """Between two keyframes the robot was moved, and the odometry did not notice."""

    before: int
    after: int
    shift: np.ndarray  # (3,): of the later one, in the axes of the poses
    turn: np.ndarray | None  # (4, 1): about it; None where the priors cannot tell


class Slips(NamedTuple):
    """Between each two keyframes the odometry got the way wrong."""

    before: np.ndarray  # (k,)
    after: np.ndarray
    shifts: np.ndarray  # (k, 3): of the later one, in the axes of the poses


class FixTrack:
    """Errors are in the priors' axes. Arguments `a` and `b` number the fixes."""

    def __init__(
        self,
        poses: Poses,
        fixes: PriorTable,
        step_variances: np.ndarray,
        gate: float,
        known: int = 0,
        has_outliers: bool = True,
    ) -> None:
        """Live, the first few are `known` to be true, and they alone show the noise.

        If the track `has_outliers`, its noise has a tail.
        """
        self.fixes, self._noise = fixes, fixes.position_covariances
        self.dimensions = float(fixes.dimensions[:, TRANSLATION].mean())
        self._systematic_level = 1.0
        self._fix_tail_sigmas = hyper.TAIL_SIGMAS if has_outliers else 1.0
        self._clean_ways = slice((known if known > 1 else len(fixes)) - 1)
        self._points = poses.take(fixes.keyframe).apply(fixes.offset.T).T
        self._sums = _odometry_sums(poses, fixes.keyframe, step_variances)
        self._headings = Headings.unturned(len(fixes))
        a, b = np.arange(len(fixes) - 1), np.arange(1, len(fixes))
        if self.dimensions > 1:
            self._headings = fit_headings(self._ways(a, b), fixes.keyframe, self._clean_ways)

        errors = self._errors_by_side(a, b)
        drifts = np.array([self._drift(a, b), self._drift(a, b, with_jolts=False)])
        squares = _squares(errors[:, None], self._noise[a] + self._noise[b] + drifts).min(axis=0)
        if (known or len(fixes)) > NEIGHBOURS / 2:
            squares = self._raise_noise(a, b, errors, squares)
        # For the way to each fix:
        self.jump_sizes = np.r_[0, np.linalg.norm(errors[0], axis=1)]
        least_variances = np.linalg.eigvalsh(drifts[1])[:, 0]
        self.way_sigmas = np.r_[0, np.sqrt(least_variances)]  # the odometry's, where it is best
        # The odometry's own jolt may explain a parting. The solve allows for none, so it matters.
        self.is_jump, self.is_jump_or_jolt = np.pad(squares > gate**2, [(0, 0), (1, 0)])
        if self.is_jump.any() and self.dimensions > 1:
            self._learn_systematic_level()

    def errors(self, a: np.ndarray, b: np.ndarray, Q: np.ndarray | None = None) -> np.ndarray:
        """By default with the heading from before a."""
        by_fixes = self.fixes.position[b] - self.fixes.position[a]
        return times(self._measured_by_both(a, b), by_fixes) - self.odometry_ways(a, b, Q)

    def odometry_ways(
        self, a: np.ndarray, b: np.ndarray, Q: np.ndarray | None = None
    ) -> np.ndarray:
        """In the directions that both fixes measure."""
        return times(self._measured_by_both(a, b), self._chords(a, b, Q))

    def covariances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self._noise[a] + self._noise[b] + self._drift(a, b)

    def stands_still(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the receiver has stayed within its own noise."""
        by_fixes = self.odometry_ways(a, b) + self.errors(a, b)
        noise = self._noise[a] + self._noise[b] + np.eye(3) - self._measured_by_both(a, b)
        return _squares(by_fixes, noise) < hyper.OUTLIER_SIGMAS**2

    def log_densities(
        self, a: np.ndarray, b: np.ndarray, later_share: float = 1 / 2
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the fixes b, given the fixes a: if the odometry holds, and if not.

        The heading is that from after b by the `later_share`, and else that from before a.
        """
        before, after = self._headings.before[a], self._headings.after[b]
        errors = self.errors(a, b, before + later_share * (after - before))
        of_fixes, of_odometry = self._noise[a] + self._noise[b], self._drift(a, b)
        measured = self._measured_by_both(a, b)
        tails = _TAIL_SIGMAS[:, None, None, None]
        by_tail = np.minimum(tails, self._fix_tail_sigmas) ** 2 * of_fixes + tails**2 * of_odometry
        within = measured @ by_tail @ transposed(measured)
        unmeasured = np.eye(3) - measured
        volumes = np.linalg.slogdet(2 * np.pi * within + unmeasured)[1] / 2
        log_densities = -_squares(errors, within + unmeasured) / 2 - volumes
        if_holding = np.logaddexp.reduce(log_densities + _TAIL_LOG_SHARES[:, None])
        metres = np.sqrt((errors**2).sum(axis=1) + np.trace(within[0], axis1=1, axis2=2))
        return if_holding, self.log_densities_at_random(metres)

    def log_densities_at_random(self, metres: np.ndarray) -> np.ndarray:
        """Of errors of these sizes, were they of any size and direction."""
        return -self.dimensions * np.log(metres) - _JUMP_NATS

    def displacement(self, a: int, b: int) -> Displacement:
        before, after = self._headings.before[a], self._headings.after[b]
        (error,) = self.errors(np.array([a]), np.array([b]))
        turn = so3.nearest((before.T @ after)[None]) if self.dimensions > 1 else None
        keyframes, shift = self.fixes.keyframe, before.T @ error / self._headings.scale
        return Displacement(keyframes[a], keyframes[b], shift, turn)

    def slips(self, b: np.ndarray, start: np.ndarray) -> Slips:
        """On the ways to these fixes, each with the heading at the `start` of its burst."""
        Q, keyframes = self._headings.before[start], self.fixes.keyframe
        shifts = times(transposed(Q), self.errors(b - 1, b, Q)) / self._headings.scale
        return Slips(keyframes[b - 1], keyframes[b], shifts)

    def missed_turns(self, a: np.ndarray, b: np.ndarray) -> list[Displacement]:
        """Where the heading after b is not that before a, by more than noise and drift."""
        headings, keyframes = self._headings, self.fixes.keyframe
        before, after = headings.before[a], headings.after[b]
        first, last = np.maximum(a - NEIGHBOURS, 0), np.minimum(b + NEIGHBOURS, len(keyframes) - 1)
        by_noise = self._sums[ROTATION, last] - self._sums[ROTATION, first]
        by_drift = (headings.drift_rate * (keyframes[last] - keyframes[first]) / 2) ** 2
        covariances = headings.covariances[a] + headings.covariances[b + NEIGHBOURS]
        covariances += (by_noise + by_drift)[:, None, None] * np.eye(3)
        squares = _squares(so3.log(so3.nearest(after @ transposed(before))).T, covariances)
        turns = so3.nearest(transposed(before) @ after)
        return [
            Displacement(keyframes[a[k]], keyframes[b[k]], np.zeros(3), turns[:, [k]])
            for k in np.flatnonzero(squares > hyper.OUTLIER_SIGMAS**2)
        ]

    def _ways(self, a: np.ndarray, b: np.ndarray) -> Ways:
        by_odometry = self._chords(a, b)
        covariances = self._noise[a] + self._noise[b], self._drift(a, b)
        variances = np.trace(covariances, axis1=2, axis2=3) / 3
        return Ways(by_odometry + self.errors(a, b), by_odometry, *variances)

    def _raise_noise(
        self, a: np.ndarray, b: np.ndarray, errors: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """To what the fixes show. It returns the `squares` of their `errors` under that noise."""
        # A jump must stand out whoever claims too little: both, or the receiver alone.
        unmeasured = np.eye(3) - self._measured_by_both(a, b)  # There the errors are zero.
        receiver_noise = self._noise[a] + self._noise[b] + unmeasured
        in_receiver_sigmas = _squares(errors, receiver_noise).min(axis=0)
        excess = self._excess(squares[0])
        self._noise = self._noise * excess
        return np.minimum(squares / excess, in_receiver_sigmas / self._excess(in_receiver_sigmas))

    def _excess(self, squares: np.ndarray) -> float:
        """The factor by which the clean ones of these squared errors exceed chi-squared."""
        expected = 2 * gammaincinv(self.dimensions / 2, hyper.CLEAN_PRIOR_SHARE)
        return max(clean_quantile(squares[self._clean_ways]) / expected, 1)

    def _learn_systematic_level(self) -> None:
        """The lowest that explains the typical error over a whole window without a jump."""
        run_of = self.is_jump.cumsum()
        a = np.flatnonzero(run_of[:-NEIGHBOURS] == run_of[NEIGHBOURS:])
        if len(a) < _FEWEST_WINDOWS * NEIGHBOURS:
            return
        b, typical = a + NEIGHBOURS, 2 * gammaincinv(self.dimensions / 2, 1 / 2)
        errors = self.errors(a, b)
        for level in (*_SYSTEMATIC_LEVELS, 1.0):
            self._systematic_level = level
            if np.median(_squares(errors, self.covariances(a, b))) <= typical:
                return

    def _errors_by_side(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """At a wrong step the heading changes, so either side's may be the one that holds."""
        return np.array([self.errors(a, b), self.errors(a, b, self._headings.after[b])])

    def _measured_by_both(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.fixes.projector[a, 3:, 3:] @ self.fixes.projector[b, 3:, 3:]

    def _chords(self, a: np.ndarray, b: np.ndarray, Q: np.ndarray | None = None) -> np.ndarray:
        Q = self._headings.before[a] if Q is None else Q
        return self._headings.scale * times(Q, self._points[b] - self._points[a])

    def _drift(self, a: np.ndarray, b: np.ndarray, with_jolts: bool = True) -> np.ndarray:
        """The odometry's part of the covariances."""
        headings, keyframes = self._headings, self.fixes.keyframe
        _, of_shifts, of_jolts, way = self._sums[:, b] - self._sums[:, a]
        of_shifts = (of_shifts + with_jolts * of_jolts) * headings.scale**2
        way = way * headings.scale
        # The heading has drifted since the first of the fixes that gave it.
        first = np.maximum(a - NEIGHBOURS, 0)
        by_noise = (self._sums[ROTATION, b] - self._sums[ROTATION, first]) / 3
        by_drift = (headings.drift_rate * (keyframes[b] - keyframes[first]) / 2) ** 2
        level = np.where(b - a > 1, self._systematic_level, 1)  # Good odometry has bad moments.
        of_turns = by_noise + level**2 * by_drift
        any_way = of_shifts + (of_turns + (level * _LEVER_SHARE) ** 2) * way**2

        chords = self._chords(a, b)
        along = chords[:, :, None] * chords[:, None]  # Turns make next to no error that way.
        levers = so3.skew(chords.T)
        of_heading = levers @ headings.covariances[a] @ transposed(levers)
        return any_way[:, None, None] * np.eye(3) - of_turns[:, None, None] * along + of_heading


def _odometry_sums(poses: Poses, keyframes: np.ndarray, step_variances: np.ndarray) -> np.ndarray:
    """(4, m): up to each keyframe, the variances of the turns, shifts and jolts, and the way."""
    first, end = keyframes[0], keyframes[-1] + 1
    positions = poses.t[:, first:end]
    steps = np.diff(positions, prepend=positions[:, :1])
    jolts = steps - median_filter(steps, (1, _JOLT_WINDOW), mode="mirror")
    of_turns, of_shifts = step_variances[:, first:end]
    of_jolts = so3.squared_norm(jolts) / hyper.TAIL_SIGMAS**2  # A jolt may be wrong.
    terms = np.array([of_turns, of_shifts, of_jolts, np.sqrt(so3.squared_norm(steps))])
    terms[:, 0] = 0
    return terms.cumsum(axis=1)[:, keyframes - first]


def _squares(errors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    return (errors * times(np.linalg.inv(covariances), errors)).sum(axis=-1)
