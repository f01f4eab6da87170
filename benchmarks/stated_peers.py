"""GTSAM with the edges' own covariances, and with Pose2 where a graph is planar.

Edges between neighbours are known to be right. Times include building the factors.
"""

import math
from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.outcome import Outcome
from benchmarks.peers import numbered, pose3, trajectory_of
from rotavg_ros import Edge, Trajectory
from rotavg_ros.evaluation.runs import dead_reckoning

_UNSTATED = np.diag([1.0, 1, 1, 4, 4, 4])  # g2o's identity, which measures half the angle
_FLAT = 1e-9


class _Problem:
    def __init__(self, edges: list[Edge], robust: bool) -> None:
        import gtsam

        self.keys, self.ends = numbered(edges)
        off_plane = ((*edge.quat_xyzw[:2], *(edge.translation or ())[2:]) for edge in edges)
        self.planar = all(abs(value) < _FLAT for values in off_plane for value in values)
        self._axes = [0, 1, 5] if self.planar else [3, 4, 5, 0, 1, 2]
        between = gtsam.BetweenFactorPose2 if self.planar else gtsam.BetweenFactorPose3
        models: dict[tuple[int, bool], Any] = {}
        self.factors = []
        for edge, (a, b) in zip(edges, self.ends, strict=True):
            doubted = robust and abs(a - b) > 1
            if (kind := (id(edge.covariance), doubted)) not in models:
                models[kind] = self._model(edge.covariance, doubted)
            motion = self.pose(edge.quat_xyzw, edge.translation)
            self.factors.append(between(a, b, motion, models[kind]))

    def _model(self, covariance: np.ndarray | None, doubted: bool) -> Any:
        from gtsam import noiseModel as models

        covariance = _UNSTATED if covariance is None else covariance
        model = models.Gaussian.Covariance(covariance[np.ix_(self._axes, self._axes)])
        return models.Robust.Create(models.mEstimator.Cauchy.Create(1), model) if doubted else model

    def pose(self, quat_xyzw: Any, position: Any) -> Any:
        import gtsam

        if self.planar:
            return gtsam.Pose2(*position[:2], 2 * math.atan2(*quat_xyzw[2:]))
        return pose3(quat_xyzw, position)

    def anchor(self, pose: Any) -> Any:
        import gtsam

        prior = gtsam.PriorFactorPose2 if self.planar else gtsam.PriorFactorPose3
        return prior(0, pose, gtsam.noiseModel.Isotropic.Sigma(len(self._axes), 1e-4))

    def minimum(self, start: Trajectory) -> tuple[Any, Any]:
        """The graph of factors, and its optimum by Levenberg-Marquardt."""
        import gtsam

        graph, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
        poses = list(map(self.pose, start.quats_xyzw.tolist(), start.positions.tolist()))
        for factor in [*self.factors, self.anchor(poses[0])]:
            graph.add(factor)
        for index, pose in enumerate(poses):
            guesses.insert(index, pose)
        return graph, gtsam.LevenbergMarquardtOptimizer(graph, guesses).optimize()

    def read(self, values: Any) -> Trajectory:
        import gtsam

        at = (lambda index: gtsam.Pose3(values.atPose2(index))) if self.planar else values.atPose3
        return trajectory_of(self.keys, list(map(at, range(len(self.keys)))), True)


def cauchy(edges: list[Edge]) -> Outcome:
    """Batch, from the odometry, with a Cauchy loss on all other edges."""
    import gtsam  # noqa: F401  (Its import is not timed.)

    start, started = dead_reckoning(edges), perf_counter()
    problem = _Problem(edges, robust=True)
    values = problem.minimum(start)[1]
    seconds = perf_counter() - started
    return Outcome(problem.read(values), seconds)


def lazy_isam2(edges: list[Edge]) -> Outcome:
    """Online, with a Cauchy loss. Only a keyframe that closes a cycle brings an update, of two
    steps, and only that keyframe is then read out. The edges must be in the order of arrival.
    """
    import gtsam

    started = perf_counter()
    problem, solver = _Problem(edges, robust=True), gtsam.ISAM2()
    estimate = solver.calculateEstimatePose2 if problem.planar else solver.calculateEstimatePose3
    factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    pose = problem.pose((0, 0, 0, 1), (0, 0, 0))
    factors.add(problem.anchor(pose))
    guesses.insert(0, pose)
    for keyframe, group in groupby(range(len(edges)), lambda index: max(problem.ends[index])):
        step, *closing = group
        motion = problem.factors[step].measured()
        pose = pose.compose(motion if problem.ends[step][1] == keyframe else motion.inverse())
        guesses.insert(keyframe, pose)
        for index in step, *closing:
            factors.add(problem.factors[index])
        if closing or keyframe == len(problem.keys) - 1:
            solver.update(factors, guesses)
            solver.update()
            pose = estimate(keyframe)
            factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    seconds = perf_counter() - started
    return Outcome(problem.read(solver.calculateEstimate()), seconds)


def least_squares(edges: list[Edge], truth: Trajectory) -> Trajectory:
    """The optimum nearest to the truth: what no solver can be expected to beat."""
    problem = _Problem(edges, robust=False)
    return problem.read(problem.minimum(truth)[1])


def marginal(edges: list[Edge], truth: Trajectory) -> np.ndarray:
    """The last keyframe's covariance at a 3D optimum: translation first, in its own axes."""
    import gtsam

    marginals = gtsam.Marginals(*_Problem(edges, robust=False).minimum(truth))
    return np.roll(marginals.marginalCovariance(len(truth) - 1), 3, axis=(0, 1))
