"""A simulated robot that goes round and round one building: first to map it, then to work in it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotavg_ros import Edge, Prior
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses

LAP, STEP_M = 160, 0.5
KEYFRAMES_AN_HOUR = 7200
MAP_KEYFRAMES = 3 * LAP
_CORNER = 8  # steps
_FROZEN_KEYFRAMES = 40  # 20 seconds
_LONGEST_FALSE_RUN = 5  # loops


class Keyframe(NamedTuple):
    """With all that the front-end and the receiver send of it, in that order."""

    key: int
    stamp_ns: int
    position: np.ndarray  # the true one
    quat_xyzw: np.ndarray
    edges: list[Edge]
    fix: Prior | None


def _lap() -> Poses:
    """A rectangle with rounded corners."""
    side = np.r_[np.zeros(LAP // 4 - _CORNER), np.full(_CORNER, np.pi / 2 / _CORNER)]
    half = np.r_[np.zeros(12), side, side[12:]]
    yaw = np.r_[0, np.tile(half, 2).cumsum()[:-1]]
    steps = STEP_M * np.array([np.cos(yaw), np.sin(yaw), 0 * yaw])
    return Poses(so3.exp(np.outer([0, 0, 1.0], yaw)), steps.cumsum(axis=1) - steps)


@dataclass(frozen=True, kw_only=True)
class Rounds:
    """Noise is a sigma per axis. The robot weaves a little, so no two laps are the same."""

    seed: int = 0
    step_deg: float = 0.1
    step_m: float = 0.01
    drift_deg_per_m: float = 0.02
    loop_deg: float = 0.5
    loop_m: float = 0.05
    loop_every: int = 4  # keyframes; 0 for none
    false_runs: float = 0.1  # for each true loop; each has one to five look-alikes
    fix_m: float = 0.2
    fix_every: int = 2  # keyframes; 0 for none
    frozen_at: tuple[int, ...] = ()  # keyframes of each hour, at which the receiver freezes
    carried_at: tuple[int, ...] = ()  # likewise, at which the robot is carried ahead, unnoticed

    def mapping(self) -> list[Keyframe]:
        return list(self._drive(0, MAP_KEYFRAMES, place=0, loops_from=LAP))

    def working(self, keyframes: int, first_key: int = 10_000) -> Iterator[Keyframe]:
        """Another drive, from anywhere. Its loops go to the map's first lap."""
        place = int(np.random.default_rng(self.seed).integers(LAP))
        return self._drive(first_key, keyframes, place, loops_from=0)

    def _drive(self, first_key: int, count: int, place: int, loops_from: int) -> Iterator[Keyframe]:
        rng, lap = np.random.default_rng([self.seed, first_key]), _lap()
        of_hour = np.arange(count) % KEYFRAMES_AN_HOUR
        is_working = first_key > 0
        skipped = np.isin(of_hour, self.carried_at) * is_working * rng.integers(20, LAP - 20, count)
        places = (place + np.arange(count) + skipped.cumsum()) % LAP
        weave = _weave(first_key + np.arange(count))
        truth, of_map = lap.take(places) @ weave, lap @ _weave(np.arange(LAP))
        as_felt = lap.take((places - skipped) % LAP) @ weave
        steps = truth.take(np.arange(count - 1)).inverse() @ as_felt.tail(1)
        drift = so3.exp(np.array([[0], [0], [np.radians(self.drift_deg_per_m) * STEP_M]]))
        steps = _noisy(
            Poses(so3.multiply(steps.R, drift), steps.t), self.step_deg, self.step_m, rng
        )
        loops = _noisy(of_map.take(places).inverse() @ truth, self.loop_deg, self.loop_m, rng)
        fixes = rng.normal(truth.t, self.fix_m)
        for start in np.flatnonzero(np.isin(of_hour, self.frozen_at) & is_working):
            fixes[:, start : start + _FROZEN_KEYFRAMES] = fixes[:, start, None]

        false_runs: dict[int, list[tuple[int, Poses]]] = {}
        for k in range(count):
            key = first_key + k
            stamp_ns = 10**18 + key * 3600 * 10**9 // KEYFRAMES_AN_HOUR
            sent = [(key - 1, steps.take(np.array([k - 1])))] if k else []
            if self.loop_every and k >= max(loops_from, 1) and k % self.loop_every == 0:
                sent.append((int(places[k]), loops.take(np.array([k]))))
                if rng.random() < self.false_runs:
                    self._begin_false_run(k, truth, of_map, int(places[k]), rng, false_runs)
            sent += false_runs.pop(k, [])
            edges = [Edge(i, key, R[:, 0], t[:, 0], stamp_ns=stamp_ns) for i, (R, t) in sent]
            fix = None
            if self.fix_every and k % self.fix_every == 0:
                fix = Prior(key, fixes[:, k], covariance=self.fix_m**2 * np.eye(3))
            yield Keyframe(key, stamp_ns, truth.t[:, k], truth.R[:, k], edges, fix)

    def _begin_false_run(
        self,
        first: int,
        truth: Poses,
        of_map: Poses,
        place: int,
        rng: np.random.Generator,
        by_keyframe: dict[int, list[tuple[int, Poses]]],
    ) -> None:
        """Loops to another place, which agree with each other."""
        other = place + int(rng.integers(20, LAP - 20))
        move = of_map.take(np.array([other % LAP])) @ truth.take(np.array([first])).inverse()
        for k in range(first, min(first + 1 + int(rng.integers(_LONGEST_FALSE_RUN)), truth.size)):
            anchor = np.array([(other + k - first) % LAP])
            loop = of_map.take(anchor).inverse() @ move @ truth.take(np.array([k]))
            noisy = _noisy(loop, self.loop_deg, self.loop_m, rng)
            by_keyframe.setdefault(k, []).append((int(anchor[0]), noisy))


def _weave(keys: np.ndarray) -> Poses:
    zeros = np.zeros(len(keys))
    turns = np.array([zeros, zeros, 0.05 * np.cos(keys / 7)])
    return Poses(so3.exp(turns), np.array([zeros, 0.2 * np.sin(keys / 7), zeros]))


def _noisy(poses: Poses, degrees: float, metres: float, rng: np.random.Generator) -> Poses:
    turn, shift = rng.normal(size=(2, 3, poses.size))
    return poses @ Poses(so3.exp(turn * np.radians(degrees)), shift * metres)
