"""A receiver's track beside the odometry. From one fix a to a later one b, they should agree:

    e = (p_b - p_a) - s Q (t_b - t_a)

The scale s comes from all neighbouring pairs, and the rotation Q from those nearby. So no alignment
is needed, and old drift does not count.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincinv, logsumexp

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times, transposed
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper

NEIGHBOURS = 15  # fixes on one side, which give the heading there
_ROUNDS = 2  # of reweighting that heading
_CLEAN_SHARE = 0.3  # of the neighbouring pairs is taken to be free of false fixes
_LEVER_SHARE = 0.04  # of the way: what the local heading and the scale may be off by
_JOLT_WINDOW = 5  # steps, whose median outlasts a fault of two
_LINK_SIGMAS = np.array([1, hyper.TAIL_SIGMAS, hyper.TAIL_SIGMAS**2])
_LINK_LOG_SHARES = np.log(hyper.TAIL_SHARE) * np.arange(3)
_JUMP_SIZES_NATS = 4.0  # the log of the room that a jump has: any direction, and sizes of 1 to 1000


class Displacement(NamedTuple):
    """Between two keyframes the robot was moved, and the odometry did not notice."""

    before: int
    after: int
    shift: np.ndarray  # (3,): of the later one, in the axes of the poses
    turn: np.ndarray | None  # (4, 1): about it; None where the priors cannot tell


class FixTrack:
    """The fixes beside the odometry. Errors are in the priors' axes."""

    def __init__(self, poses: Poses, fixes: PriorTable, step_variances: np.ndarray) -> None:
        self.fixes = fixes
        self._points = poses.take(fixes.keyframe).apply(fixes.offset.T).T
        self._projectors = fixes.projector[:, 3:, 3:]
        self._noise = fixes.position_covariances
        self.dimensions = float(np.median(fixes.dimensions[:, TRANSLATION]))
        self._sum_odometry(poses, step_variances)

        earlier, later = np.arange(len(fixes) - 1), np.arange(1, len(fixes))
        self._fit_headings(earlier, later)
        # At a wrong step the heading changes, so either side's may be the one that holds.
        by_side = [self.errors(earlier, later, Q) for Q in (self._before[:-1], self._after[1:])]
        self.jumps = by_side[0]
        squares = np.minimum(*(self._squares(e, self.covariances(earlier, later)) for e in by_side))
        if len(fixes) > NEIGHBOURS / 2:  # The receiver may claim too little.
            expected = 2 * gammaincinv(self.dimensions / 2, _CLEAN_SHARE)
            excess = max(np.quantile(squares, _CLEAN_SHARE) / expected, 1)
            self._noise, squares = self._noise * excess, squares / excess
        self.squared_jumps = squares

    def errors(self, a: np.ndarray, b: np.ndarray, Q: np.ndarray) -> np.ndarray:
        way = self._scale * times(Q, self._points[b] - self._points[a])
        by_fixes = self.fixes.position[b] - self.fixes.position[a]
        return times(self._projectors[a] @ self._projectors[b], by_fixes - way)

    def covariances(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        turn, shift, way = self._sums[:, b] - self._sums[:, a]
        drift = (shift + (turn / 3 + _LEVER_SHARE**2) * way**2) * self._scale**2
        return self._noise[a] + self._noise[b] + drift[:, None, None] * np.eye(3)

    def log_densities(self, a: np.ndarray, b: int) -> tuple[np.ndarray, np.ndarray]:
        """Of fix b, given each of the fixes a: if the odometry holds, and if a step is wrong."""
        later = np.full(len(a), b)
        errors = self.errors(a, later, (self._before[a] + self._after[later]) / 2)
        covariances, measured = (
            self.covariances(a, later),
            self._projectors[a] @ self._projectors[b],
        )
        within = measured @ covariances @ transposed(measured) + np.eye(3) - measured
        volumes = np.linalg.slogdet(2 * np.pi * within)[1] / 2
        by_tail = self._squares(errors, covariances)[:, None] / _LINK_SIGMAS**2 / -2
        by_tail += _LINK_LOG_SHARES - self.dimensions * np.log(_LINK_SIGMAS)
        at_least = np.sqrt(np.trace(measured @ covariances, axis1=1, axis2=2))
        anywhere = self.log_density_of_jumps(np.hypot(np.linalg.norm(errors, axis=1), at_least))
        return logsumexp(by_tail, axis=1) - volumes, anywhere - hyper.WRONG_STEP_NATS

    def log_density_of_jumps(self, metres: np.ndarray) -> np.ndarray:
        return -self.dimensions * np.log(metres) - _JUMP_SIZES_NATS

    def displacement(self, a: int, b: int) -> Displacement:
        before, after = self._before[a], self._after[b]
        (error,) = self.errors(np.array([a]), np.array([b]), before[None])
        turn = so3.nearest((before.T @ after)[None]) if self.dimensions > 1 else None
        keyframes = self.fixes.keyframe
        return Displacement(keyframes[a], keyframes[b], before.T @ error / self._scale, turn)

    def _sum_odometry(self, poses: Poses, step_variances: np.ndarray) -> None:
        """Up to each fix: the variances of turns and shifts, and the way. A jolt may be wrong."""
        first, last = self.fixes.keyframe[[0, -1]]
        steps = np.diff(poses.t[:, first : last + 1])
        jolts = (
            steps - median_filter(steps, (1, _JOLT_WINDOW), mode="mirror")
            if last > first
            else steps
        )
        variances = step_variances[:, first + 1 : last + 1]
        shifts = variances[TRANSLATION] + so3.squared_norm(jolts) / hyper.TAIL_SIGMAS**2
        terms = np.array([variances[ROTATION], shifts, np.sqrt(so3.squared_norm(steps))])
        self._sums = np.c_[np.zeros(3), terms.cumsum(axis=1)][:, self.fixes.keyframe - first]

    def _fit_headings(self, earlier: np.ndarray, later: np.ndarray) -> None:
        """Q from the fixes before each one, and from those after it, by Wahba's problem."""
        count, self._scale = len(self.fixes), 1.0
        self._before = self._after = np.tile(np.eye(3), (count, 1, 1))
        if self.dimensions < 2:
            return
        by_odometry, by_fixes = np.diff(self._points, axis=0), np.diff(self.fixes.position, axis=0)
        measured = self._projectors[earlier] @ self._projectors[later]
        by_fixes = by_odometry + times(measured, by_fixes - by_odometry)
        lengths = np.linalg.norm([by_odometry, by_fixes], axis=2)
        information = 3 / np.trace(self.covariances(earlier, later), axis1=1, axis2=2)
        misses = lengths[1] - lengths[0]
        for _ in range(_ROUNDS):
            squares = misses**2 * information
            usual = hyper.OUTLIER_SIGMAS**2 + hyper.STANDS_OUT**2 * np.quantile(
                squares, _CLEAN_SHARE
            )
            weights = information / (1 + squares / usual) ** 2
            profiles = (weights[:, None] * by_fixes)[:, :, None] * by_odometry[:, None]
            sums = np.concatenate([np.zeros((1, 3, 3)), profiles.cumsum(axis=0)])
            overall = so3.nearest_matrices(sums[-1:] + np.eye(3))[0]
            ends = np.arange(count + NEIGHBOURS)
            windows = sums[ends.clip(max=count - 1)] - sums[(ends - NEIGHBOURS).clip(0)]
            rotations = so3.nearest_matrices(windows + overall / hyper.DETERMINED_RAD**2)
            self._before, self._after = rotations[:count], rotations[NEIGHBOURS:]
            turned = times(rotations[NEIGHBOURS // 2 :][: count - 1], by_odometry)
            along = weights @ (turned * by_fixes).sum(axis=1) + hyper.DETERMINED_RAD**-2
            self._scale = along / (weights @ lengths[0] ** 2 + hyper.DETERMINED_RAD**-2)
            misses = np.linalg.norm(by_fixes - self._scale * turned, axis=1)

    @staticmethod
    def _squares(errors: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        return (errors * np.linalg.solve(covariances, errors[:, :, None])[:, :, 0]).sum(axis=1)
