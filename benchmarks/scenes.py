"""What `rotavg simulate` does not make: loops added to measured data, and view graphs."""

import math
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from benchmarks.peers import LOOP_GAP, numbered
from rotavg_ros import Edge, Trajectory
from rotavg_ros.core.results import poses_of
from rotavg_ros.evaluation.runs import dead_reckoning, in_arrival_order
from rotavg_ros.evaluation.simulation import FrontEnd, false_loops


def _turns(rng: np.random.Generator, count: int, sigma_deg: float) -> Rotation:
    return Rotation.from_rotvec(rng.normal(0, math.radians(sigma_deg), (count, 3)))


def _between(poses: Trajectory, i: np.ndarray, j: np.ndarray) -> tuple[Rotation, np.ndarray]:
    i_R_world = Rotation.from_quat(poses.quats_xyzw[i]).inv()
    i_t_j = i_R_world.apply(poses.positions[j] - poses.positions[i])
    return i_R_world * Rotation.from_quat(poses.quats_xyzw[j]), i_t_j


def _edges(
    i: np.ndarray,
    j: np.ndarray,
    i_R_j: Rotation,
    i_t_j: np.ndarray | None,
    covariance: np.ndarray | None = None,
) -> list[Edge]:
    shifts = [None] * len(i) if i_t_j is None else i_t_j.tolist()
    edge = partial(Edge, covariance=covariance)
    return list(map(edge, i.tolist(), j.tolist(), i_R_j.as_quat().tolist(), shifts))


def edges_between(poses: Trajectory, i: np.ndarray, j: np.ndarray) -> list[Edge]:
    """Without noise."""
    return _edges(i, j, *_between(poses, i, j))


def _loops(truth: Trajectory, rng: np.random.Generator) -> list[Edge]:
    """A loop for every third frame within 4 m of a place passed over 300 frames earlier.

    Each is the true relative pose, with noise of 0.2 degrees and 0.1 m per axis.
    """
    ground = truth.positions[:, [0, 2]]  # In camera axes, y is the height.
    frames, pairs = range(301, len(truth), 3), []
    for frame, near in zip(frames, KDTree(ground).query_ball_point(ground[301::3], 4), strict=True):
        if older := [place for place in near if place < frame - 300]:
            nearest = np.linalg.norm(ground[older] - ground[frame], axis=1).argmin()
            pairs.append((older[nearest], frame))
    if not pairs:
        return []
    i, j = np.array(pairs).T
    i_R_j, i_t_j = _between(truth, i, j)
    return _edges(i, j, i_R_j * _turns(rng, len(i), 0.2), i_t_j + rng.normal(0, 0.1, i_t_j.shape))


def with_simulated_loops(odometry: Trajectory, truth: Trajectory, seed: int) -> list[Edge]:
    i = np.arange(len(odometry) - 1)
    steps = edges_between(odometry, i, i + 1)
    return in_arrival_order(steps + _loops(truth, np.random.default_rng(seed)), odometry.keys)


def with_false_loops(edges: list[Edge], kind: str, share: float, seed: int) -> list[Edge]:
    """Add the false loops of `rotavg simulate`, until they are `share` of all loops."""
    (keys, ends), rng = numbered(edges), np.random.default_rng(seed)
    loops = [edge for edge, (a, b) in zip(edges, ends, strict=True) if abs(a - b) > LOOP_GAP]
    front_end = FrontEnd(false_share=share, false_kind=kind)
    i, j, claims = false_loops(poses_of(dead_reckoning(edges)), len(loops), front_end, rng)
    metric, ids = any(loop.translation is not None for loop in loops), np.array(keys)
    added = _edges(ids[i], ids[j], Rotation.from_quat(claims.R.T), claims.t.T if metric else None)
    return in_arrival_order(edges + added, keys)


def manhattan(
    keyframes: int, planar: bool, seed: int, covariances: bool = False
) -> tuple[list[Edge], Trajectory]:
    """A random walk on a grid, which closes a loop with the last visits of each point."""
    rng, side = np.random.default_rng(seed), (keyframes / 2) ** (1 / (3 - planar)) / 2
    positions, frames, visits, pairs = [np.zeros(3)], [np.eye(3)], {(0.0, 0.0, 0.0): [0]}, []
    while (new := len(positions)) < keyframes:
        turn = np.eye(3)[2 if planar else rng.integers(1, 3)] * rng.choice(
            [-1, 0, 1], p=[0.15, 0.7, 0.15]
        )
        frame = (frames[-1] @ Rotation.from_rotvec(turn * np.pi / 2).as_matrix()).round()
        if np.abs(place := positions[-1] + frame[:, 0]).max() <= side:
            before = visits.setdefault(tuple(place), [])
            pairs += [(old, new) for old in [new - 1, *[k for k in before if k < new - 10][:-3:-1]]]
            positions.append(place)
            frames.append(frame)
            before.append(new)
    truth = Trajectory(
        list(range(keyframes)),
        np.array(positions),
        Rotation.from_matrix(np.array(frames)).as_quat(),
    )
    (i, j), sigmas = np.transpose(pairs), np.repeat([0.03, 0.01], 3)
    noise = rng.normal(0, sigmas, (len(i), 6)) * ([1, 1, 0, 0, 0, 1] if planar else 1)
    i_R_j, i_t_j = _between(truth, i, j)
    measured = i_R_j * Rotation.from_rotvec(noise[:, 3:]), i_t_j + noise[:, :3]
    return _edges(i, j, *measured, np.diag(sigmas**2) if covariances else None), truth


def view_graph(
    pairs: np.ndarray, noise_deg: float, share: float, seed: int, error_deg: float | None = None
) -> tuple[list[Edge], Trajectory]:
    """Rotations between cameras that face anywhere, and the truth.

    All edges have `noise_deg` per axis. A `share` of them are off by `error_deg`, or else random.
    """
    rng, (i, j), count = np.random.default_rng(seed), pairs.T, pairs.max() + 1
    quats = Rotation.random(count, rng).as_quat()
    truth = Trajectory(list(range(count)), np.zeros((count, 3)), quats)
    errors = Rotation.random(len(i), rng).as_rotvec()
    if error_deg is not None:
        errors *= math.radians(error_deg) / np.linalg.norm(errors, axis=1, keepdims=True)
    errors[rng.random(len(i)) >= share] = 0
    i_R_j = _between(truth, i, j)[0] * _turns(rng, len(i), noise_deg) * Rotation.from_rotvec(errors)
    return _edges(i, j, i_R_j, None), truth


def random_pairs(cameras: int, density: float, seed: int) -> np.ndarray:
    """A `density` share of all pairs of cameras, in no order."""
    pairs = np.random.default_rng(seed).permutation(np.transpose(np.triu_indices(cameras, 1)))
    return pairs[: round(density * len(pairs))]
