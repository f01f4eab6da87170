"""Wrong odometry steps. Each is a hypothesis: the step is a guess, and the cycles across it close.

A cycle cannot say which of its edges is wrong. A jolt in otherwise smooth motion can, and so can
the point about which the cycle has turned. Those are the suspects that the score is asked about.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.cycles.drive import Drive, step_reach
from rotavg_ros.core.cycles.errors import Cycles
from rotavg_ros.core.cycles.paths import Links, Paths
from rotavg_ros.core.cycles.short import Revisits, ShortCycles
from rotavg_ros.core.measurements.table import LOOP, Edges
from rotavg_ros.core.model import priors, score
from rotavg_ros.core.model.shapes import FIXED, Shapes

_SUSPECTS, _WITNESSES, _WINDOW = 8, 200, 9


class _Suspect(NamedTuple):
    rows: np.ndarray
    guess: np.ndarray  # (6, 1): a rotation vector and a translation
    doubt: np.ndarray  # (2, 1)
    cost: float


def mended(drive: Drive, short: ShortCycles, revisits: Revisits) -> tuple[Drive, float] | None:
    """The drive with guesses for the steps that look wrong, and what that adds to its score.

    Loops are weighed one by one here, to choose. Their part of the score is left to the search.
    """
    forest, leaders = drive.forest, drive.shapes[revisits.leader]
    i, j, support = leaders.edges.i, leaders.edges.j, revisits.support
    crossed = forest.crossings(i, j, np.ones(len(i)))[1:] > 0.5
    crossed &= ~_vouched(drive, revisits) & ~drive.steps.edges.forced
    whole = np.flatnonzero((leaders.kinds == LOOP) & leaders.measured.all(axis=1))
    densities = drive.odometry.cycles(leaders[whole]).densities(short.sigmas)
    failing = whole[score.Crowd().odds(densities, support[whole]) < 0]
    longest = revisits.leader[failing[support[failing].argmax()]] if len(failing) else None
    suspects = _suspects(drive, crossed, longest)
    if not suspects:
        return None
    marks = np.zeros(len(crossed))
    marks[np.concatenate([suspect.rows for suspect in suspects])] = 1
    across = np.flatnonzero(forest.between(forest.accumulate(marks), i, j))
    across = across[np.lexsort((-support[across], leaders.kinds[across]))[:_WITNESSES]]
    loops, trial = (
        leaders.kinds[across] == LOOP,
        _Trials(drive, leaders[across], np.flatnonzero(marks)),
    )

    @cache
    def promise(which: frozenset[int]) -> tuple[float, float]:
        """What the loops would gain, and what the near edges would, less the guesses' cost."""
        chosen = [suspects[k] for k in which]
        densities = trial.cycles(_guessed(drive.steps.edges, chosen)).densities(short.sigmas)
        gains = np.logaddexp(0, score.Crowd().odds(densities, support[across]))
        return gains[loops].sum(), gains[~loops].sum() - sum(suspect.cost for suspect in chosen)

    def worth(which: frozenset[int]) -> float:
        return sum(promise(which)) if which else -np.inf

    # Several wrong steps on one cycle show only together, so start from the likeliest few.
    starts = (frozenset(s) for k in range(len(suspects)) for s in ({k}, range(k + 1)))
    best = max(starts, key=worth)
    for k in range(len(suspects)):
        best = max(best, best ^ {k}, key=worth)
    if worth(best) < max(
        sum(promise(frozenset())) - priors.WRONG_STEP_NATS, promise(frozenset())[1]
    ):
        return None
    edges = _guessed(drive.shapes.edges, [suspects[k] for k in best])
    return drive.with_edges(edges), promise(best)[1] - promise(frozenset())[1]


class _Trials:
    """Some `witnesses`' cycles, for other values of the steps `rows`; the rest is contracted."""

    def __init__(self, drive: Drive, witnesses: Shapes, rows: np.ndarray) -> None:
        edges, steps, self._sender = witnesses.edges, drive.steps.edges, witnesses.sender
        kept = np.zeros(len(steps) + 1, bool)
        kept[np.r_[0, edges.i, edges.j, steps.i[rows], steps.j[rows]]] = True
        self._forest, self._links, number = drive.odometry.contracted(self._sender.twists, kept)
        self._rows, self._own, self._stated = rows, number[rows + 1] - 1, witnesses.stated
        self._witnesses = witnesses.renumbered(number)

    def cycles(self, steps: Edges) -> Cycles:
        steps, links = steps[self._rows], self._links
        reach = step_reach(steps, self._sender)
        new = Links.of(Shapes.of(steps, len(steps), reach, self._sender, self._stated))
        links.measured.R[:, self._own], links.measured.t[:, self._own] = new.measured
        links.covariances[self._own], links.effects[self._own] = new.covariances, new.effects
        paths = Paths.along(self._forest, links, self._forest.compose(*links.measured))
        return paths.cycles(self._witnesses)


def _vouched(drive: Drive, revisits: Revisits) -> np.ndarray:
    """The steps along either side of a revisit: its short cycles close through them."""
    order = np.argsort(revisits.group, kind="stable")
    edges, same = drive.shapes.edges[revisits.rows[order]], np.diff(revisits.group[order]) == 0
    a, b = (np.r_[edges.i[part][same], edges.j[part][same]] for part in (np.s_[:-1], np.s_[1:]))
    return drive.forest.crossings(a, b, np.ones(len(a)))[1:] > 0.5


def _suspects(drive: Drive, crossed: np.ndarray, failing: int | None) -> list[_Suspect]:
    """Runs of steps that jolt or freeze, and the step that a `failing` loop turns about."""
    steps, sender = drive.steps, drive.shapes.sender
    motions = np.r_[so3.log(steps.edges.i_R_j), steps.edges.i_t_j]
    smooth = median_filter(motions, (1, _WINDOW), mode="mirror")
    spread = np.percentile(_sizes(motions - smooth), 90, axis=1)[:, None] + sender.usual[:, :1]
    frozen = steps.edges.metric & ~motions.any(axis=0)
    odd = frozen | (_sizes(motions - smooth) > priors.JOLT * spread).any(axis=0)
    runs, suspects = [], []
    bounds = [np.flatnonzero(np.diff(np.r_[0, mask, 0])) for mask in (frozen, odd & ~frozen)]
    for first, end in np.concatenate(bounds).reshape(-1, 2):
        flanks = motions[:, [k for k in (first - 1, end) if 0 <= k < len(odd)] or [first]]
        guess = flanks.mean(axis=1, keepdims=True)
        jolt = (_sizes(motions[:, first:end] - guess) / spread).max()
        doubt = (spread + _sizes(flanks[:, :1] - guess)) * (end - first) ** 0.5
        runs.append((jolt, np.arange(first, end), guess, doubt))
    jolts = np.array([run[0] for run in runs])
    for jolt, rows, guess, doubt in runs:
        if jolt > priors.JOLT and crossed[rows].any() and (steps.level[rows, 0] < FIXED).all():
            # The harder the jolt, the likelier a fault; but a robot with many such just moves so.
            alike, lost = np.log(np.count_nonzero(jolts > jolt / 2)), frozen[rows].all()
            if lost:  # for any length of time
                cost = alike + priors.LOST_NATS[len(rows) > 1]
                suspects.append(_Suspect(rows, guess, sender.gap[:, None] / len(rows) ** 0.5, cost))
            if not lost or len(rows) > 1:
                cost = alike + priors.WRONG_STEP_NATS * (priors.JOLT / jolt) ** 0.5 * (not lost)
                suspects.append(_Suspect(rows, guess, doubt, cost))
    suspects = sorted(suspects, key=lambda suspect: suspect.cost)[:_SUSPECTS]
    if failing is not None:
        step, guess = _pivot(drive, failing)
        if not odd[step] and (_sizes(guess - smooth[:, [step]]) < 2 * spread).all():
            cost = priors.WRONG_STEP_NATS + np.log(len(odd))
            suspects.append(_Suspect(np.array([step]), guess, spread, cost))
    return suspects


def _pivot(drive: Drive, row: int) -> tuple[int, np.ndarray]:
    """The step that closes a cycle with the least shift, and what it would have to be."""
    poses, steps, edge = drive.odometry.poses, drive.steps.edges, drive.shapes.edges[row : row + 1]
    move = poses.take(edge.i) @ edge.measured @ poses.take(edge.j).inverse()
    moved = move @ poses.take(steps.j)
    on_path = drive.forest.crossings(edge.i, edge.j, np.ones(1))[1:] > 0.5
    step = int(np.where(on_path, so3.squared_norm(moved.t - poses.t[:, steps.j]), np.inf).argmin())
    motion = (poses.take(steps.i).inverse() @ moved).take(np.array([step]))
    return step, np.r_[so3.log(motion.R), motion.t]


def _sizes(motions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(motions.reshape(2, 3, -1), axis=1)


def _guessed(edges: Edges, suspects: list[_Suspect]) -> Edges:
    i_R_j, i_t_j, doubt = edges.i_R_j.copy(), edges.i_t_j.copy(), edges.doubt.copy()
    for rows, guess, sigmas, _ in suspects:
        i_R_j[:, rows], i_t_j[:, rows], doubt[:, rows] = so3.exp(guess[:3]), guess[3:], sigmas
    return replace(edges, i_R_j=i_R_j, i_t_j=i_t_j, doubt=doubt)
