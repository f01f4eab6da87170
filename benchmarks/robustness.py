"""The tables of other people's robots and of the situations, in docs/results.md."""

from typing import NamedTuple

import numpy as np

from benchmarks import product, stated_peers
from benchmarks.accuracy import Rows
from benchmarks.graphs import PublicData
from benchmarks.outcome import Outcome
from benchmarks.situations import NEED_COVARIANCES, Case, situation
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_online

ROBOTS = (
    "kitti_05_bow_start", "kitti_00_bow_start", "bovisa04_start", "kitti_00_bow", "kitti_05_bow",
    "kitti_07_bow", "kitti_08_bow", "bicocca", "bovisa04", "euroc_derived", "mit", "m3500",
    "ais2klinik",
)  # fmt: skip


def robots(data: PublicData, names: list[str]) -> Rows:
    yield ["Graph", "Odometry", "rotavg", "rotavg, live", "Loops rejected", "GTSAM, Cauchy"]
    for name in names:
        edges, truth = data.robot(name).load()
        run = run_online(edges)
        status = run.backend.status()
        poses = (
            dead_reckoning(edges),
            run.backend.trajectory(),
            run.live,
            stated_peers.cauchy(edges).trajectory,
        )
        *ours, peer = (f"{evaluate(p, truth).position_m:.2f} m" for p in poses if p)
        loops = status.loops_accepted + status.loops_rejected
        yield [name, *ours, f"{status.loops_rejected} of {loops}", peer]


class Grade(NamedTuple):
    passed: bool
    harmed: bool


def grade(case: Case, outcome: Outcome) -> Grade:
    """Against the odometry, and against least squares on the true edges with honest covariances."""
    reckoned, oracle = (
        dead_reckoning(case.sent),
        stated_peers.least_squares(case.honest, case.truth),
    )
    odometry, best, error = (
        evaluate(p, case.truth).position_m for p in (reckoned, oracle, outcome.trajectory)
    )
    harmed = error > 2 * max(odometry, best)
    if outcome.live:
        drifted, live = (
            np.sqrt(((p.positions - case.truth.positions) ** 2).mean())
            for p in (reckoned, outcome.live)
        )
        harmed |= live > 1.5 * drifted + np.linalg.norm(
            case.truth.positions[-1] - case.truth.positions[-2]
        )
    slack = 0.25 if case.sent[0].covariance is None else 0.1
    return Grade(error <= 1.3 * best + slack * max(odometry - best, 0) and not harmed, bool(harmed))


def situations(names: list[str], seeds: range) -> Rows:
    yield ["Situation", "rotavg", "rotavg, no covariances", "GTSAM, Cauchy"]
    totals: list[list[Grade]] = [[], [], []]
    for name in names:
        given = [situation(name, seed, True) for seed in seeds]
        bare = [situation(name, seed, False) for seed in seeds if name not in NEED_COVARIANCES]
        solvers = product.online, product.online, stated_peers.cauchy
        grades = [
            [grade(c, solve(c.sent)) for c in cases]
            for solve, cases in zip(solvers, (given, bare, given), strict=True)
        ]
        totals = [total + more for total, more in zip(totals, grades, strict=True)]
        yield [name, *map(_tally, grades)]
    yield ["All", *map(_tally, totals)]


def _tally(grades: list[Grade]) -> str:
    passed, harmed = sum(grade.passed for grade in grades), sum(grade.harmed for grade in grades)
    return f"{passed} of {len(grades)}" * bool(grades) + f", {harmed} harmed" * bool(harmed)
