"""Refine orientations and positions together, learning noise levels and systematic drift."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.calibration import DriftFit, drift_columns
from rotavg_ros.core.config import Config
from rotavg_ros.core.edges import KINDS, Edges
from rotavg_ros.core.joint import JointProblem
from rotavg_ros.core.noise import Noise
from rotavg_ros.core.poses import Poses

P = dict(rounds=3, nu=10.0, probes=6, cauchy=3.0, t=4.0, reml=1, lo=0.02)


class Refined(NamedTuple):
    poses: Poses
    weights: np.ndarray
    variances: np.ndarray
    drift: np.ndarray | None


def refine(
    poses: Poses, edges: Edges, weights: np.ndarray, noise: Noise, config: Config, rng: np.random.Generator
) -> Refined:
    problem = JointProblem(poses.size, edges, noise.usual_variances(edges))
    classes = edges.kinds + len(KINDS) * (edges.given[0] > 0)
    start = np.ones((2, 6))
    tested = noise.variances(edges)
    for c in np.unique(classes):
        rows = classes == c
        shape = np.median(problem.shape[:, rows], axis=1)
        usual = np.median(noise.usual_variances(edges)[:, rows], axis=1)
        gate = np.median(tested[:, rows], axis=1)
        start[:, c] = np.clip(shape * noise.scale[:, c % 3], usual / 100 if c >= 3 else gate, gate) / shape
    levels = start.copy()
    drift = np.zeros(3)
    robust = weights
    on = False
    for step in range(P['rounds'] + 6):
        columns = drift_columns(poses, edges, problem.size)
        scale = np.sqrt(robust / levels[:, classes])
        if step <= P['rounds']:
            system = problem.linearize(poses, scale)
            fit = DriftFit(system, columns) if config.calibrate else None
        else:
            system = problem.linearize(poses, scale, reuse=system)
        residual = system.whiten(problem.residuals(poses, edges) - columns @ drift)
        change, left = system.solve(residual[..., None])
        if fit is not None:
            new = fit.estimate(left, drift)
            change, left = fit.adjust(change, left, new - drift)
            drift = new
        poses = problem.moved(poses, change[..., 0])
        if step < P['rounds']:
            chi = (left[..., 0] ** 2).reshape(len(edges), -1, 3).sum(axis=2).T
            probes = 2.0 * rng.integers(0, 2, (len(edges), problem.size, P['probes']), np.int8) - 1
            free = (system.solve(probes)[1] ** 2).mean(axis=2).reshape(len(edges), -1, 3).sum(axis=2).T
            if len(chi) == 2:
                free[1] *= edges.metric
            raw = chi / robust
            for row in range(len(chi)):
                total = np.bincount(classes, chi[row], 6) * levels[row] + P['nu'] * start[row]
                new = total / (np.bincount(classes, free[row], 6) + P['nu'])
                new = np.maximum(new, P['lo'] * start[row]) if P['reml'] else start[row]
                raw[row] *= (levels[row] / new)[classes]
                levels[row] = new
            robust = 1 / (1 + raw.sum(axis=0) / (P['cauchy'] ** 2 * 3 * len(chi)))
        elif np.abs(change[:, :3]).max() < 2e-4:
            break
    return Refined(poses, robust, problem.shape * levels[:, classes], drift if drift.any() else None)
