"""Refine orientations and positions together, learning noise levels and systematic drift."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.table import KINDS, LOOP, Edges
from rotavg_ros.core.model.calibration import drift_columns, estimate_drift
from rotavg_ros.core.model.noise import Noise
from rotavg_ros.core.refinement.joint import JointProblem, System

_STEPS = 30
_LEARNING_STEPS = 4
_PROBES = 4
_PRIOR_WEIGHT = 10.0  # in residuals
_CAUCHY_SIGMAS = 3.0
_LONGEST_TURN, _STALE_TURN, _FINAL_TURN = 0.5, 0.02, 3e-4  # rad


class Refined(NamedTuple):
    poses: Poses
    weights: np.ndarray
    variances: np.ndarray
    drift: np.ndarray | None


def refine(
    poses: Poses,
    edges: Edges,
    weights: np.ndarray,
    noise: Noise,
    config: Config,
    rng: np.random.Generator,
) -> Refined:
    """The refined poses, or the given ones where extreme input makes the refinement break down."""
    tested = noise.variances(edges)

    def misfit(poses: Poses) -> float:
        return float(np.log1p(edges.squared_residuals(poses) / tested).mean())

    with suppress(FloatingPointError, RuntimeError, np.linalg.LinAlgError):
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            refined = _gauss_newton(poses, edges, weights, noise, config, rng)
        if misfit(refined.poses) <= misfit(poses) + 0.5:
            return refined
    return Refined(poses, weights, tested, None)


def _gauss_newton(
    poses: Poses,
    edges: Edges,
    weights: np.ndarray,
    noise: Noise,
    config: Config,
    rng: np.random.Generator,
) -> Refined:
    """A factor is reused until the weights or the poses outgrow it."""
    problem = JointProblem(poses.size, edges, noise.usual_variances(edges))
    levels = _Levels(problem, noise)
    calibrate = config.calibrate and problem.size == 6 and (edges.kinds == LOOP).any()
    drift, reusable, learning, last_turn = np.zeros(3), None, True, np.inf
    for step in range(_STEPS):
        system = problem.linearize(poses, np.sqrt(weights / levels.variances), reusable)
        if calibrate:
            variances = levels.variances[0] if reusable is None else None
            change, left, drift = _step_with_drift(system, problem, poses, drift, variances)
        else:
            residuals = system.whiten(problem.residuals(poses)[..., None])
            change, left = (x[..., 0] for x in system.solve(residuals))
        turn = float(np.abs(change[:, :3]).max())
        if reusable is not None and turn > last_turn / 2:
            reusable = None  # The old factor has stopped converging.
            del system
            continue
        poses = problem.moved(poses, change * _LONGEST_TURN / max(turn, _LONGEST_TURN))
        last_turn = turn
        if not learning and turn < _FINAL_TURN:
            break
        reusable = None if learning or turn > _STALE_TURN else system.factor
        if learning:
            weights, shift = levels.learn(system, left, weights, rng)
            learning = shift > 2.5 and step + 1 < _LEARNING_STEPS
        del system  # Two factors at once would double the peak memory.
    return Refined(poses, weights, levels.variances, drift if drift.any() else None)


def _step_with_drift(
    system: System,
    problem: JointProblem,
    poses: Poses,
    drift: np.ndarray,
    rotation_variances: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The poses' change, the residuals left, and the drift: a new one if variances are given."""
    sides = np.zeros((len(problem.edges), 6, 4))
    sides[:, :, 0], sides[:, :3, 1:] = problem.residuals(poses), drift_columns(poses, problem.edges)
    # Solving for the drift's columns too eliminates the poses: a Schur complement.
    changes, left = system.solve(system.whiten(sides))
    if rotation_variances is not None:
        flat = left.reshape(-1, 4)
        drift = estimate_drift(flat[:, 1:], flat[:, 0], problem.edges, rotation_variances)
    mix = np.r_[1, -drift]
    return changes @ mix, left @ mix, drift


class _Levels:
    """A factor on the variances of each kind of edge, with and without a given covariance."""

    def __init__(self, problem: JointProblem, noise: Noise) -> None:
        edges = problem.edges
        self._metric, self._shape = edges.metric, problem.shape
        self._class = edges.kinds + len(KINDS) * edges.given.any(axis=0)
        self._start = np.ones((2, 2 * len(KINDS)))
        usual, tested = noise.usual_variances(edges), noise.variances(edges)
        for index in np.unique(self._class):
            shape, least, most = (
                np.median(variances[:, self._class == index], axis=1)
                for variances in (problem.shape, usual / 100, tested)
            )
            self._start[:, index] = (
                np.clip(shape, least, most) / shape if index >= 3 else most / shape
            )
        # Short cycles understate how odometry drifts, so its level may not fall far.
        self._least = self._start * np.tile([0.25, 0.25, 0.025], 2)
        self._levels = self._start.copy()

    @property
    def variances(self) -> np.ndarray:
        return self._shape * self._levels[:, self._class]

    def learn(
        self, system: System, left: np.ndarray, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Update the levels. Return Cauchy weights, and the largest factor by which a level moved.

        A class's residuals are set against what unit noise leaves in them: variance components.
        """
        count, size = left.shape
        probes = 2.0 * rng.integers(0, 2, (count, size, _PROBES), np.int8) - 1
        found = (left**2).reshape(count, -1, 3).sum(axis=2).T
        expected = (system.solve(probes)[1] ** 2).reshape(count, size // 3, -1).sum(
            axis=2
        ).T / _PROBES
        expected[1:] *= self._metric
        before = self._levels.copy()
        for row, levels in enumerate(self._levels[: size // 3]):
            total = np.bincount(self._class, found[row], len(levels)) * levels
            freedom = np.bincount(self._class, expected[row], len(levels))
            estimate = (total + _PRIOR_WEIGHT * self._start[row]) / (freedom + _PRIOR_WEIGHT)
            levels[:] = np.maximum(estimate, self._least[row])
        moved = before / self._levels
        squared = (found * moved[: size // 3, self._class]).sum(axis=0) / (size * weights)
        return 1 / (1 + squared / _CAUCHY_SIGMAS**2), float(np.maximum(moved, 1 / moved).max())
