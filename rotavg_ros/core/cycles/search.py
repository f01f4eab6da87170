"""Search for the verdicts, noise levels and calibration with the best score, in cycle space."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.contest import Contest, diagonal_blocks, inverse_root, joint_covariance
from rotavg_ros.core.cycles.drive import Drive
from rotavg_ros.core.cycles.errors import STEP_LEVELS, Cycles
from rotavg_ros.core.cycles.paths import Paths, joints
from rotavg_ros.core.cycles.pool import Pool
from rotavg_ros.core.cycles.short import Revisits, ShortCycles
from rotavg_ros.core.measurements.table import ODOMETRY
from rotavg_ros.core.model import calibration, priors, score
from rotavg_ros.core.refinement.gauss_newton import Estimate

# Times the short cycles' odometry noise, and whether the calibration is open.
_STARTS = (1.0, False), (1.0, True), (3.0, False), (10.0, False), (1 / 3, False)
_RETRIES = 2  # with a loser put first, and with a winner left out
_LINEAR, _CONVERGED = 0.1, 0.01  # rad
_BARRED = -1e9
_SCORE = attrgetter("score")


class Hypothesis(NamedTuple):
    score: float
    accepted: np.ndarray  # revisits
    estimate: Estimate


class Search:
    def __init__(
        self, drive: Drive, short: ShortCycles, revisits: Revisits, config: Config, bias: float
    ) -> None:
        self._drive, self._prior, self._count = drive, short.prior, len(revisits.size)
        self._calibrate, self._gate, self._bias = (
            config.refine and config.calibrate,
            config.gate,
            bias,
        )
        sender, steps, odometry = drive.shapes.sender, drive.steps, drive.odometry
        on_steps = np.isin(np.arange(len(short.sigmas)), STEP_LEVELS[:2])
        self._starts = [
            (short.sigmas * factor**on_steps, calibration.gross(sender.step) * calibrated)
            for factor, calibrated in _STARTS
            if self._calibrate or not calibrated
        ]
        self._pool = Pool(drive, short, revisits, self._starts, config.gate)
        forest, self._links, self._number = odometry.outline(self._pool.shapes, joints(steps))
        anchors = odometry.poses.take(np.unique(self._number, return_index=True)[1])
        self._odometry = Paths.along(forest, self._links, anchors)
        self._shapes = self._pool.shapes.renumbered(self._number)

    def best(self, rival: float = -np.inf) -> Hypothesis:
        """From a few noise levels, then with a few verdicts forced. "None is true" competes too.

        It ends after the first climb if that takes in all it can, and stays far below a `rival`.
        """
        pool, sigmas, anchors = self._pool, self._prior.peak(), self._odometry.poses
        odometry = Estimate(anchors, sigmas, calibration.OFF, calibration.NONE)
        best = Hypothesis(
            self._prior.log_density(sigmas), np.zeros(len(pool.groups), bool), odometry
        )
        if len(pool.groups):
            best = max(best, self._climb(0), key=_SCORE)
            whole = not any(pool.leaves_out(best.accepted, k) for k in range(len(self._starts)))
            if not whole or best.score > rival - priors.WRONG_STEP_NATS:
                best = self._challenged(best)
        accepted = np.isin(np.arange(self._count), pool.groups[best.accepted])
        poses = (best.estimate.poses @ anchors.inverse()).take(
            self._number
        ) @ self._drive.odometry.poses
        return Hypothesis(best.score, accepted, best.estimate._replace(poses=poses))

    def _challenged(self, best: Hypothesis) -> Hypothesis:
        pool, sigmas = self._pool, self._prior.peak()
        # Another start can take in more, or explain the same with less noise or calibration.
        first, raised = best, (best.estimate.sigmas > 1.5 * sigmas).any()
        for start, (levels, _) in enumerate(self._starts[1:], 1):
            quiet = (levels <= self._starts[0][0]).all()
            rival = raised if quiet else first.estimate.terms.any()
            if rival or pool.leaves_out(first.accepted, start):
                best = max(best, self._climb(start), key=_SCORE)
        losers = ~best.accepted & (pool.hopes.max(axis=0) > -priors.CAUTION_NATS)
        for loser in np.flatnonzero(losers)[:_RETRIES]:
            best = max(
                best, self._climb(int(pool.hopes[:, loser].argmax()), first=loser), key=_SCORE
            )
        # One false revisit may have raised the noise that it then hides in.
        if best.estimate.terms.any() or (best.estimate.sigmas > 1.5 * sigmas).any():
            winners = np.flatnonzero(best.accepted)
            for winner in winners[np.argsort(pool.evidence[winners])[:_RETRIES]]:
                best = max(best, self._climb(0, barred=winner), key=_SCORE)
        return best

    def _climb(self, start: int, first: int = -1, barred: int = -1) -> Hypothesis:
        """Add revisits, linearise again after a large correction, learn, and go on until still."""
        pool, paths, (sigmas, spreads) = self._pool, self._odometry, self._starts[start]
        every = np.arange(len(pool.groups))
        before = np.where(every == barred, _BARRED, pool.before[start] + self._bias)
        accepted, held, drops = every == first, every == first, np.zeros(len(every))
        cost, terms, turn, still = 0.0, calibration.NONE, np.inf, False

        def odds(rows: np.ndarray | slice, error: np.ndarray, covariance: np.ndarray) -> np.ndarray:
            densities = score.densities(error, covariance, self._shapes[rows], sigmas, self._gate)
            # A look-alike is no less likely to close under this hypothesis than as measured.
            false = np.maximum(pool.crowd.if_false(densities), pool.if_false[rows])
            return pool.crowd.if_true(densities) - false + before[rows]

        for _ in range(len(every) + 20):
            cycles = paths.cycles(self._shapes, accepted)
            if still and accepted.any():
                sigmas, spreads, cost = self._learn(paths, cycles[accepted], accepted, sigmas)
            shared = paths.shared(cycles, sigmas[None, STEP_LEVELS] ** 2)[0]
            covariance = joint_covariance(cycles, shared, sigmas, spreads)
            contest, verdicts = Contest(covariance, cycles.error, odds), accepted
            if turn <= _LINEAR or not accepted.any():
                verdicts = contest.climb(accepted, self._far(cycles, paths.poses), held)
                held = held & False
            if first >= 0 and not verdicts[first]:  # The other climbs have been here.
                return Hypothesis(-np.inf, accepted, Estimate(paths.poses, sigmas, spreads, terms))
            changed = (verdicts != accepted).any()
            if not changed and ((still and turn < _CONVERGED) or not accepted.any()):
                break
            # What the linear model keeps taking in and the exact one throwing out, stays out.
            drops += accepted & ~verdicts
            accepted, before[drops > 1], still = verdicts, _BARRED, not changed
            inside, pull = np.repeat(accepted, cycles.error.shape[1]), np.zeros_like(cycles.error)
            pull.flat[inside] = np.linalg.solve(
                covariance[inside][:, inside], cycles.error.flat[inside]
            )
            terms = spreads @ spreads.T @ np.einsum("mak,ma->k", cycles.effects, pull)
            poses, turn = paths.corrected(self._links, cycles, pull, sigmas, terms)
            paths = Paths.along(paths.forest, self._links, poses)
        total = (
            contest.score(accepted)
            + pool.recount(accepted, start)
            + self._prior.log_density(sigmas)
            - cost
        )
        return Hypothesis(total, accepted, Estimate(paths.poses, sigmas, spreads, terms))

    def _far(self, cycles: Cycles, poses: Poses) -> np.ndarray:
        """Which cycles would bend the map so far that the others must be linearised again."""
        shapes = cycles.shapes
        turn, shift = np.sqrt(shapes.linearize(poses).residual ** 2 @ shapes.sender.twists.parts).T
        return np.maximum(turn, shift / (shapes.sender.step * shapes.reach)) > _LINEAR

    def _learn(
        self, paths: Paths, cycles: Cycles, accepted: np.ndarray, sigmas: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The best levels and calibration hypothesis for the accepted cycles, and its cost."""
        steps = paths.shared(cycles, np.eye(len(STEP_LEVELS)))
        (count, size), spreads, cost = cycles.error.shape, calibration.OFF, 0.0
        effects, error = cycles.effects.reshape(count * size, -1), cycles.error.ravel()
        ends = self._pool.shapes.edges[accepted]
        crossed = self._drive.forest.crossings(ends.i, ends.j, np.ones(count))[1:] > 0.5
        whole_drift = self._drive.drift_information.summed(crossed)
        for _ in range(6):
            shared = np.tensordot(sigmas[STEP_LEVELS] ** 2, steps, 1)
            root = inverse_root(joint_covariance(cycles, shared, sigmas, calibration.OFF))
            inverse = root.T @ root
            if self._calibrate:
                seen = inverse @ effects
                freedom = sigmas[STEP_LEVELS[0]] ** 2 * np.vdot(steps[0], inverse)
                spreads, cost = calibration.Hypotheses(
                    effects.T @ seen,
                    calibration.unbiased(error @ seen, freedom),
                    whole_drift / sigmas[ODOMETRY] ** 2,
                    cycles.shapes.sender.step,
                    priors.UNSTATED_NATS * bool(cycles.shapes.stated[0, ODOMETRY]),
                ).best()
                seen = seen @ spreads
                inner = np.eye(calibration.TERMS) + (effects @ spreads).T @ seen
                inverse -= seen @ np.linalg.solve(inner, seen.T)
            pull = inverse @ error
            blocks = diagonal_blocks(inverse, size)
            of_steps = steps @ pull @ pull, np.tensordot(steps, inverse, 2)
            evidence = cycles.evidence_with(sigmas, pull.reshape(count, size), blocks, *of_steps)
            before = sigmas
            sigmas = self._prior.best(sigmas, evidence)
            if (sigmas == before).all():
                break
        return sigmas, spreads, cost
