"""The edges that a front-end would send on a given drive."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory

_LOOP_GAP = 100  # keyframes between the ends of a loop, at least
_LOOP_TRAVEL_M = 50.0  # and the way driven between them: standing still closes no loop
_LOOP_RADIUS_M = 4.0
_LOOP_VIEW_DEG = 45.0
_BURST = 10
FALSE_KINDS = ("random", "lookalike", "burst")


@dataclass(frozen=True, kw_only=True)
class FrontEnd:
    """How the simulated front-end errs. Noise is a standard deviation per axis."""

    noise_deg: float = setting(0.05, "Rotation noise of an odometry edge.", bounds=(0, 30))
    noise_m: float = setting(0.02, "Translation noise of an odometry edge.", bounds=(0, 100))
    bias_deg_per_m: float = setting(
        0.01, "Systematic rotation drift, mostly about the vertical.", bounds=(0, 10)
    )
    covisibility: int = setting(
        1, "Edges from each keyframe to earlier ones, besides its odometry.", bounds=(0, 20)
    )
    loop_every: int = setting(
        3, "Every so many keyframes look for a loop; 0 for none.", bounds=(0, 10**6)
    )
    loop_noise_deg: float = setting(0.2, "Rotation noise of a loop edge.", bounds=(0, 30))
    loop_noise_m: float = setting(0.1, "Translation noise of a loop edge.", bounds=(0, 100))
    false_share: float = setting(0.2, "The share of all loops that are false.", bounds=(0, 0.99))
    false_kind: str = setting(
        "lookalike",
        "random: any rotation. lookalike: nearly the same pose, as from a wrong place match. "
        "burst: runs of ten lookalikes that agree with each other.",
        choices=FALSE_KINDS,
    )
    seed: int = setting(
        0, "Seed of the noise, the false loops and the town.", bounds=(0, 2**31 - 1)
    )

    def __post_init__(self) -> None:
        check_settings(self)


@dataclass(frozen=True, eq=False)
class Simulated:
    """Edges in the order of arrival, and for each whether it is a loop, and a false one."""

    edges: list[Edge]
    loop: np.ndarray
    false: np.ndarray


_Measured = tuple[np.ndarray, np.ndarray, Poses]  # rows i and j of the truth, and j as seen from i


def simulate(truth: Trajectory, front_end: FrontEnd | None = None) -> Simulated:
    front_end = front_end or FrontEnd()
    rng = np.random.default_rng(front_end.seed)
    poses = Poses(truth.quats_xyzw.T, truth.positions.T)
    near = _near_edges(poses, front_end, rng)
    i, j = _revisits(poses, front_end.loop_every)
    loops = (
        i,
        j,
        _noisy(_between(poses, i, j), front_end.loop_noise_deg, front_end.loop_noise_m, rng),
    )
    parts = near, loops, false_loops(poses, len(i), front_end, rng)
    i, j = (np.concatenate([part[end] for part in parts]) for end in (0, 1))
    values = np.concatenate([np.r_[measured.R, measured.t] for _, _, measured in parts], axis=1)
    origin = np.repeat(np.arange(3), [len(part[0]) for part in parts])
    order, keys = np.lexsort((-i, j)), truth.keys
    stamps = [None] * len(truth) if truth.stamps_ns is None else truth.stamps_ns.tolist()
    rows = zip(i[order].tolist(), j[order].tolist(), values.T[order].tolist(), strict=True)
    edges = [Edge(keys[a], keys[b], v[:4], v[4:], stamp_ns=stamps[b]) for a, b, v in rows]
    return Simulated(edges, origin[order] > 0, origin[order] == 2)


def _between(poses: Poses, i: np.ndarray, j: np.ndarray) -> Poses:
    return poses.take(i).inverse() @ poses.take(j)


def _noisy(
    poses: Poses, deg: float | np.ndarray, m: float | np.ndarray, rng: np.random.Generator
) -> Poses:
    turn, shift = rng.normal(size=(2, 3, poses.size))
    return poses @ Poses(so3.exp(turn * np.radians(deg)), shift * m)


def _near_edges(poses: Poses, front_end: FrontEnd, rng: np.random.Generator) -> _Measured:
    """Odometry and covisibility: the same camera, so the same bias, and noise that grows."""
    gaps = range(1, front_end.covisibility + 2)
    j = np.concatenate([np.arange(gap, poses.size) for gap in gaps])
    gap = np.concatenate([np.full(max(poses.size - gap, 0), gap) for gap in gaps])
    exact = _between(poses, j - gap, j)
    vertical = np.linalg.eigh(np.cov(poses.t))[1][:, :1]  # where the drive spreads least
    vertical = so3.rotate(so3.conjugate(poses.R[:, :1]), vertical)
    vertical *= np.sign(vertical[np.abs(vertical).argmax()])  # LAPACK builds differ in the sign.
    axis = vertical * rng.choice((-1, 1)) + rng.normal(0, 0.3, (3, 1))
    bias = np.radians(front_end.bias_deg_per_m) * axis / np.linalg.norm(axis)
    drifted = Poses(so3.multiply(exact.R, so3.exp(bias * np.linalg.norm(exact.t, axis=0))), exact.t)
    growth = np.sqrt(gap)
    return (
        j - gap,
        j,
        _noisy(drifted, front_end.noise_deg * growth, front_end.noise_m * growth, rng),
    )


def _revisits(poses: Poses, every: int) -> tuple[np.ndarray, np.ndarray]:
    """For keyframes that see a place again, the nearest earlier one that faced the same way."""
    points, pairs = poses.t.T, []
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    tree = cKDTree(points)
    for j in range(_LOOP_GAP, poses.size, every) if every else ():
        i = np.array(tree.query_ball_point(points[j], _LOOP_RADIUS_M), np.intp)
        i = i[(i <= j - _LOOP_GAP) & (travelled[i] <= travelled[j] - _LOOP_TRAVEL_M)]
        i = i[np.abs(poses.R[:, j] @ poses.R[:, i]) > np.cos(np.radians(_LOOP_VIEW_DEG) / 2)]
        if len(i):
            pairs.append((i[np.linalg.norm(points[i] - points[j], axis=1).argmin()], j))
    earlier, later = np.array(pairs, np.intp).reshape(-1, 2).T
    return earlier, later


def false_loops(
    poses: Poses, true_loops: int, front_end: FrontEnd, rng: np.random.Generator
) -> _Measured:
    """As many as make up their share beside `true_loops` true ones."""
    count = round(true_loops * front_end.false_share / (1 - front_end.false_share))
    length = _BURST if front_end.false_kind == "burst" else 1
    run, step = np.divmod(np.arange(count), length)
    runs = -(-count // length)
    room = max(poses.size - _LOOP_GAP - length, 0)
    first_i, first_j = np.sort(rng.integers(0, room + 1, (2, runs)), axis=0)
    first_i, first_j = first_i[run], first_j[run] + _LOOP_GAP
    claim = _noisy(Poses.identity(runs), 2.0, 1.0, rng)
    if front_end.false_kind == "random":
        quats = rng.normal(size=(4, runs))
        claim = Poses(quats / np.linalg.norm(quats, axis=0), claim.t)
    # Within a burst, each edge carries the first one's claim along both stretches of road.
    i, j = first_i + step, np.minimum(first_j + step, poses.size - 1)
    carried = _between(poses, i, first_i) @ claim.take(run) @ _between(poses, first_j, j)
    return i, j, _noisy(carried, front_end.loop_noise_deg, front_end.loop_noise_m, rng)
