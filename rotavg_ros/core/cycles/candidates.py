"""The few revisits that the search decides between, and the odds that it starts from."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree
from scipy.special import expit

from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.problem import Problem
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.measurements.edge_table import LOOP, NEAR_SPAN
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.mixture import by_octave, false_count, learn_mixture, true_densities

_MOST = 32  # revisits; the work grows with the cube of this, and the rest are judged afterwards
_MOST_HELPED = 8  # revisits, which are enough to show whether a guess is needed
_ROUNDING = 1e-3  # of a log density: what sums along the whole tree may lose
_SLIGHT = 0.05  # of the accepted revisits' support: so little is not worth another start


class Start(NamedTuple):
    """Where a run of the search begins."""

    levels: np.ndarray
    calibration_prior: np.ndarray


class _Alone(NamedTuple):
    """Every revisit by a loop, weighed on its own against the odometry."""

    revisits: np.ndarray  # A guess can make a near edge's cycle long, and so add to these.
    log_densities: np.ndarray
    log_odds: np.ndarray  # from the start that suits it best

    def most_helped_since(self, before: "_Alone") -> np.ndarray:
        """Revisits, among those whose cycles have changed."""
        both, now, then = np.intersect1d(self.revisits, before.revisits, return_indices=True)
        densities = self.log_densities[now], before.log_densities[then]
        has_changed = ~np.isclose(*densities, rtol=_ROUNDING, atol=_ROUNDING).all(axis=1)
        gains = (self.log_odds[now] - before.log_odds[then])[has_changed]
        return both[has_changed][np.argsort(-gains.round(3), kind="stable")[:_MOST_HELPED]]


class Candidates:
    """Arrays have one entry for each candidate; those "by start" have a row for each start."""

    def __init__(
        self,
        problem: Problem,
        revisits: Revisits,
        starts: list[Start],
        reserved: Sequence[int],
        before: "Candidates | None",
    ) -> None:
        """The `reserved` revisits need not compete for a place.

        Nor need those that some new guesses help most, against the candidates `before` these.
        """
        tree = problem.tree
        loops = np.flatnonzero(tree.edges.kinds[revisits.leaders] == LOOP)
        support = revisits.support[loops]
        alone = tree.odometry.cycles(tree.edges[revisits.leaders[loops]])
        densities = alone.densities(problem.noise.levels)
        # One account of the false loops serves all hypotheses, or wide noise would claim the near
        # misses and leave none to be compared with. It is made at the short cycles' levels.
        self.mixture, log_odds = learn_mixture(densities, support)

        mixtures, log_odds_by_start = [], np.empty((len(starts), len(loops)))
        for k, start in enumerate(starts):
            covariance = alone.covariance(start.levels, start.calibration_prior)
            if_true = true_densities(alone.error, covariance, alone.edges, problem.config.gate)
            mixture, log_odds_by_start[k] = learn_mixture(densities._replace(true=if_true), support)
            mixtures.append(mixture)
        has_moved = alone.edges.learning_weights >= 1
        at_best = np.where(has_moved, log_odds_by_start.max(axis=0), -np.inf)
        self._alone = _Alone(loops, densities.true, at_best.clip(hyper.HOPELESS_NATS))
        is_reserved, is_helped = np.isin(loops, reserved), np.zeros(len(loops), bool)
        if before is not None:
            is_helped = np.isin(loops, self._alone.most_helped_since(before._alone))
        chosen = _best_distinct(tree, revisits, loops, at_best, is_reserved, is_helped)

        self.revisits = loops[chosen]
        self.leaders = alone.edges[chosen]
        self.support = support[chosen]
        self.log_odds_by_start = log_odds_by_start[:, chosen]  # each on its own
        self.prior_log_odds_by_start = np.array([m.prior_log_odds(self.support) for m in mixtures])
        self.if_false = self.mixture.if_false(densities)[chosen]

        # The counts of the Beta prior, were every candidate false.
        p_true = expit(log_odds)
        p_true[chosen] = 0
        self._true_count = hyper.TRUE_COUNT + p_true.sum()
        self._false_support = by_octave(support, 1 - p_true)

    def __len__(self) -> int:
        return len(self.revisits)

    @property
    def is_full(self) -> bool:
        """Then other revisits may have found no place."""
        return len(self) >= _MOST

    def plausible(self, start: int) -> np.ndarray:
        return self.log_odds_by_start[start] > -hyper.CLEAR_NATS

    def leaves_out_much(self, accepted: np.ndarray, start: int) -> bool:
        """Whether others that are plausible from that start have support to speak of."""
        left_out = ~accepted & self.plausible(start)
        return bool(self.support[left_out].sum() > _SLIGHT * self.support[accepted].sum())

    def prior_correction(self, accepted: np.ndarray, start: int) -> float:
        """What a score gains when the Beta prior itself replaces that start's prior odds."""
        correction = -self.prior_log_odds_by_start[start, accepted].sum()
        false_support = self._false_support
        for count, support in enumerate(self.support[accepted, None]):
            false_support = false_support - by_octave(support, np.ones(1))
            odds = support * (self._true_count + count) / false_count(false_support, support)
            correction += np.log(odds)[0]
        return correction


def _best_distinct(
    tree: OdometryTree,
    revisits: Revisits,
    among: np.ndarray,
    log_odds: np.ndarray,
    is_reserved: np.ndarray,
    is_helped: np.ndarray,
) -> np.ndarray:
    """Places in `among`, best first.

    One right beside a better one has no cycle of its own, so it is left out, unless it is reserved.
    """
    along = tree.drive_of * (1 + NEAR_SPAN) + np.arange(tree.step_count + 1)
    ends = along[np.c_[tree.edges.i, tree.edges.j]]
    best_first = np.argsort(-log_odds.round(3), kind="stable")
    waiting = best_first[: np.sum(log_odds > hyper.HOPELESS_NATS)]
    leaders = cKDTree(ends[revisits.leaders[among[waiting]]])
    is_reserved, has_place = is_reserved[waiting], (is_reserved | is_helped)[waiting]
    is_open, free_places = np.ones(len(waiting), bool), _MOST - has_place.sum()
    chosen: list[int] = []
    while (may_come := is_open & (has_place | (free_places > 0))).any():
        best = may_come.argmax()
        chosen.append(waiting[best])
        free_places -= not has_place[best]
        members = ends[revisits.rows[revisits.revisit_of == among[waiting[best]]]]
        beside = list(chain.from_iterable(leaders.query_ball_point(members, NEAR_SPAN, np.inf)))
        is_open[beside] &= is_reserved[beside]
        is_open[best] = False
    return np.array(chosen, np.intp)
