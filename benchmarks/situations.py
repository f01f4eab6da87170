"""Things that happen to robots, each simulated on a random drive through the built-in town."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.scenes import edges_between
from rotavg_ros import Edge, Trajectory
from rotavg_ros.evaluation.runs import dead_reckoning, in_arrival_order
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import STEP_M, town_drive

_UP = np.array([0.0, -1.0, 0.0])  # in camera axes
_STILL = (0.0, 0.0, 0.0, 1.0)


def changed(edge: Edge, **fields: Any) -> Edge:
    names = "source", "target", "quat_xyzw", "translation", "covariance", "stamp_ns"
    return Edge(**{name: getattr(edge, name) for name in names} | fields)


def turned(edge: Edge, rotvec: Any) -> Edge:
    turn = Rotation.from_quat(edge.quat_xyzw) * Rotation.from_rotvec(rotvec)
    return changed(edge, quat_xyzw=turn.as_quat())


def _covariance(metres: float, radians: float) -> np.ndarray:
    return np.diag(np.repeat([metres, radians], 3) ** 2)


@dataclass(frozen=True)
class Case:
    """`honest` has the right edges, with honest covariances. `sent` is what a solver gets."""

    truth: Trajectory
    honest: list[Edge]
    sent: list[Edge]

    def also(self, edges: Iterable[Edge]) -> "Case":
        return replace(self, sent=[*self.sent, *edges])

    def finished(self, scale: float, covariances: bool) -> "Case":
        """In the order of arrival, and for a robot of another size."""
        factors = np.outer(*[np.repeat([scale, 1], 3)] * 2)

        def scaled(edges: list[Edge], keep: bool) -> list[Edge]:
            return [
                changed(
                    edge,
                    translation=scale * np.array(edge.translation),
                    covariance=factors * edge.covariance if keep else None,
                )
                for edge in in_arrival_order(edges, self.truth.keys)
            ]

        truth = replace(self.truth, positions=scale * self.truth.positions)
        return Case(truth, scaled(self.honest, True), scaled(self.sent, covariances))


class Robot:
    """A route that revisits places, and a front-end of some quality."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, seed = rng, int(rng.integers(2**30))
        self.front_end = FrontEnd(
            noise_deg=float(np.exp(rng.uniform(-3.5, -1.2))),
            noise_m=STEP_M * rng.uniform(0.005, 0.04),
            loop_noise_deg=rng.uniform(0.1, 0.8),
            loop_noise_m=STEP_M * rng.uniform(0.03, 0.15),
            loop_every=int(rng.integers(2, 9)),
            bias_deg_per_m=0,
            covisibility=0,
            false_share=0,
            seed=seed,
        )
        towns = (town_drive(int(rng.integers(500, 900)), seed + k) for k in count())
        self.truth = next(town for town in towns if simulate(town, self.front_end).loop.sum() >= 10)

    def drive(self, truth: Trajectory | None = None, **front_end: Any) -> Case:
        truth, settings = truth or self.truth, replace(self.front_end, **front_end)
        made = simulate(truth, settings)
        step = _covariance(settings.noise_m, np.radians(settings.noise_deg))
        loop = _covariance(settings.loop_noise_m, np.radians(settings.loop_noise_deg))
        sent = [
            changed(edge, covariance=loop if is_loop else step * _span(edge))
            for edge, is_loop in zip(made.edges, made.loop, strict=True)
        ]
        return Case(truth, [sent[row] for row in np.flatnonzero(~made.false)], sent)

    def before_first_loop(self, case: Case) -> int:
        """A step within the first loop's cycle."""
        first = _loops(case.honest)[0]
        return int(self.rng.integers(int(first.source) + 20, int(first.target) - 20))


def _span(edge: Edge) -> int:
    return int(edge.target) - int(edge.source)


def _steps(edges: list[Edge]) -> list[Edge]:
    return [edge for edge in edges if _span(edge) == 1]


def _loops(edges: list[Edge]) -> list[Edge]:
    return [edge for edge in edges if _span(edge) > 20]


def _all_true(truth: Trajectory, edges: list[Edge]) -> Case:
    return Case(truth, edges, edges)


def _with_steps(case: Case, new: dict[int, Edge], doubt: np.ndarray) -> Case:
    """Some steps are sent as `new`, and honestly have the covariance `doubt`."""
    kept = [edge for edge in case.sent if _span(edge) > 1 or edge.source not in new]
    honest = [changed(edge, covariance=doubt) for edge in new.values()]
    return Case(case.truth, kept + honest, [*kept, *new.values()])


def plain(robot: Robot) -> Case:
    return robot.drive()


def one_revisit(robot: Robot) -> Case:
    """Only three loops."""
    edges = robot.drive().sent
    return _all_true(robot.truth, _steps(edges) + _loops(edges)[:3])


def _claiming(case: Case, factor: float) -> Case:
    return replace(
        case, sent=[changed(e, covariance=factor**2 * np.array(e.covariance)) for e in case.sent]
    )


def overconfident(robot: Robot) -> Case:
    return _claiming(robot.drive(), 1 / robot.rng.uniform(5, 30))


def underconfident(robot: Robot) -> Case:
    return _claiming(robot.drive(false_share=0.5), robot.rng.uniform(5, 30))


def early_false(robot: Robot) -> Case:
    """Before any true loop, the road just driven is taken for the same place."""
    case, first = robot.drive(), int(robot.rng.integers(0, 60))
    like = _loops(case.sent)[0]
    i = first + 5 * np.arange(robot.rng.integers(4, 12))
    claims = edges_between(robot.truth, i, i + robot.rng.integers(30, 40, len(i)))
    return case.also(changed(e, translation=(0, 0, 0), covariance=like.covariance) for e in claims)


def mostly_false(robot: Robot) -> Case:
    return robot.drive(false_share=0.85, false_kind="burst")


def storeys(robot: Robot) -> Case:
    """A good scanner climbs a storey early in the drive, and goes on matching the one below."""
    flat, scanner = robot.truth, {"noise_deg": 0.02, "noise_m": 0.01 * STEP_M}
    loops = _loops(robot.drive().sent)
    ramp = int(loops[len(loops) // 2].target)
    height = 12 * STEP_M * np.clip((np.arange(len(flat)) - ramp) / 30, 0, 1)
    case = robot.drive(replace(flat, positions=flat.positions + np.outer(height, _UP)), **scanner)
    return case.also(e for e in loops if int(e.source) < ramp < int(e.target) - 30)


def skid_steer(robot: Robot) -> Case:
    """Every turn is measured 5 to 15% too large or too small."""
    case, excess = robot.drive(), robot.rng.uniform(0.05, 0.15) * robot.rng.choice([-1, 1])
    steps = []
    for step in _steps(case.sent):
        error = excess * Rotation.from_quat(step.quat_xyzw).as_rotvec()
        covariance = step.covariance + np.diag([0, 0, 0, *(4 * error) ** 2])
        steps.append(changed(turned(step, error), covariance=covariance))
    return _all_true(robot.truth, steps + _loops(case.sent))


def derived_edges(robot: Robot) -> Case:
    """Edges over two to four steps are composed from the odometry."""
    case, gaps = robot.drive(), np.repeat([2, 3, 4], len(robot.truth) - 4)
    i, like = np.tile(np.arange(len(robot.truth) - 4), 3), case.sent[0]
    derived = edges_between(dead_reckoning(_steps(case.sent)), i, i + gaps)
    return case.also(changed(edge, covariance=like.covariance) for edge in derived)


def near_edges(robot: Robot) -> Case:
    """Measured edges over two and three steps, and false loops."""
    return robot.drive(covisibility=2, false_share=0.5)


def parked(robot: Robot) -> Case:
    """The robot first stands for as long as it then drives, with nearly exact steps and loops."""
    case, wait, rng = robot.drive(), len(robot.truth), robot.rng
    rows = np.r_[np.zeros(wait, int), np.arange(wait)]
    truth = Trajectory(
        list(range(2 * wait)), case.truth.positions[rows], case.truth.quats_xyzw[rows]
    )
    edges = [
        changed(e, source=int(e.source) + wait, target=int(e.target) + wait) for e in case.sent
    ]
    for like, span, every in (case.sent[0], 1, 1), (_loops(case.sent)[0], 100, 15):
        sigmas = np.sqrt(np.diag(np.array(like.covariance))) / 100
        for k in range(0, wait + 1 - span, every):
            error = rng.normal(0, sigmas)
            edges.append(
                turned(
                    Edge(k, k + span, _STILL, error[:3], covariance=np.diag(sigmas**2)), error[3:]
                )
            )
    return _all_true(truth, edges)


def tracking_lost(robot: Robot) -> Case:
    """For 3 to 12 steps the front-end says "no motion", as confidently as ever."""
    case = robot.drive()
    first, like = robot.before_first_loop(case), case.sent[0]
    lost = range(first, first + int(robot.rng.integers(3, 13)))
    still = {k: Edge(k, k + 1, _STILL, (0, 0, 0), covariance=like.covariance) for k in lost}
    return _with_steps(case, still, _covariance(STEP_M, 0.1))


def wrong_step(robot: Robot) -> Case:
    """One step is 10 to 90 degrees off."""
    case = robot.drive()
    k = robot.before_first_loop(case)
    wrong = turned(_steps(case.sent)[k], np.radians(robot.rng.uniform(10, 90)) * _UP)
    return _with_steps(case, {k: wrong}, _covariance(STEP_M, 10))


def position_only(robot: Robot) -> Case:
    """Fixes come as edges from the first keyframe, with a huge rotation variance."""
    sigma, truth = STEP_M * robot.rng.uniform(0.1, 0.5), robot.truth
    places = robot.rng.normal(truth.positions, sigma)
    doubt = _covariance(sigma, 100)
    fixes = [Edge(0, k, _STILL, places[k], covariance=doubt) for k in range(25, len(truth), 5)]
    return _all_true(truth, _steps(robot.drive().sent) + fixes)


SITUATIONS: dict[str, Callable[[Robot], Case]] = {
    make.__name__: make
    for make in (
        plain, one_revisit, overconfident, underconfident, early_false, mostly_false, storeys,
        skid_steer, derived_edges, near_edges, parked, tracking_lost, wrong_step, position_only,
    )
}  # fmt: skip
NEED_COVARIANCES = {"overconfident", "underconfident", "position_only"}


def situation(name: str, seed: int, covariances: bool) -> Case:
    """On a robot with steps of 5 cm to 5 m."""
    rng = np.random.default_rng([seed, *name.encode()])
    scale = np.exp(rng.uniform(np.log(0.05), np.log(5))) / STEP_M
    return SITUATIONS[name](Robot(rng)).finished(scale, covariances)
