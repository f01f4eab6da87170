"""GTSAM and COLMAP on the product's edges, which must be in the order of arrival.

iSAM2 and GNC are helped where the product is not: they get noise levels that suit the KITTI graphs,
and are told which edges are odometry.
"""

import math
from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.outcome import Outcome
from rotavg_ros import Edge, Trajectory
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.evaluation.runs import dead_reckoning

LOOP_GAP = 30  # An edge that spans more keyframes counts as a loop.
STEP_SIGMAS = (math.radians(0.1), 0.05)
LOOP_SIGMAS = (math.radians(0.3), 0.3)
CAUCHY_WIDTH = 3.0


def numbered(edges: list[Edge]) -> tuple[list[Key], list[tuple[int, int]]]:
    """The keys in the order of their ids, and each edge's ends as places in that list."""
    keys = sorted({key for edge in edges for key in (edge.source, edge.target)})
    place = {key: index for index, key in enumerate(keys)}
    return keys, [(place[edge.source], place[edge.target]) for edge in edges]


def _trajectory(keys: list[Key], poses: list[Any], spatial: bool) -> Trajectory:
    turns = [pose.rotation() for pose in poses] if spatial else poses
    positions = [pose.translation() if spatial else np.zeros(3) for pose in poses]
    quats = [turn.toQuaternion().coeffs() for turn in turns]
    return Trajectory(keys, np.array(positions), np.array(quats))


class _GtsamProblem:
    """Factors over Pose3, or over Rot3 where no edge measures translation."""

    def __init__(self, edges: list[Edge], robust: bool) -> None:
        import gtsam

        self.keys, self.ends = numbered(edges)
        self.spatial = any(edge.translation is not None for edge in edges)
        self.is_loop = [abs(a - b) > LOOP_GAP for a, b in self.ends]
        self.first_edge: dict[int, int] = {}
        self.factors = []
        models = gtsam.noiseModel
        for index, (edge, (a, b)) in enumerate(zip(edges, self.ends, strict=True)):
            is_odometry = self.first_edge.setdefault(max(a, b), index) == index
            angle, length = LOOP_SIGMAS if self.is_loop[index] else STEP_SIGMAS
            lengths = [1e4 if edge.translation is None else length] * 3 if self.spatial else []
            model = models.Diagonal.Sigmas(np.array([angle] * 3 + lengths))
            if robust and not is_odometry:
                model = models.Robust.Create(models.mEstimator.Cauchy.Create(CAUCHY_WIDTH), model)
            x, y, z, w = edge.quat_xyzw
            turn = gtsam.Rot3.Quaternion(w, x, y, z)
            if self.spatial:
                pose = gtsam.Pose3(turn, np.array(edge.translation or (0.0, 0.0, 0.0)))
                self.factors.append(gtsam.BetweenFactorPose3(a, b, pose, model))
            else:
                self.factors.append(gtsam.BetweenFactorRot3(a, b, turn, model))
        self.origin = gtsam.Pose3() if self.spatial else gtsam.Rot3()
        prior = gtsam.PriorFactorPose3 if self.spatial else gtsam.PriorFactorRot3
        self.anchor = prior(0, self.origin, models.Isotropic.Sigma(3 + 3 * self.spatial, 1e-4))

    def step_to(self, keyframe: int) -> tuple[int, Any]:
        """The older keyframe that this one's first edge starts from, and the motion since."""
        index = self.first_edge[keyframe]
        (a, b), motion = self.ends[index], self.factors[index].measured()
        return (a, motion) if b == keyframe else (b, motion.inverse())

    def read(self, values: Any) -> Trajectory:
        at = values.atPose3 if self.spatial else values.atRot3
        return _trajectory(self.keys, [at(index) for index in range(len(self.keys))], self.spatial)


def isam2(edges: list[Edge]) -> Outcome:
    """Online, default settings, Cauchy loss. A loop update ends with every keyframe read out."""
    import gtsam

    problem, solver = _GtsamProblem(edges, robust=True), gtsam.ISAM2()
    estimate = solver.calculateEstimatePose3 if problem.spatial else solver.calculateEstimateRot3
    factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(problem.anchor)
    guesses.insert(0, problem.origin)
    live, loop_ms = [problem.origin], []
    started = perf_counter()
    for keyframe, group in groupby(range(len(edges)), lambda index: max(problem.ends[index])):
        arrived, indices = perf_counter(), list(group)
        older, motion = problem.step_to(keyframe)
        # The previous keyframe was read out a moment ago.
        base = live[older] if older in (0, keyframe - 1) else estimate(older)
        guesses.insert(keyframe, base.compose(motion))
        for index in indices:
            factors.add(problem.factors[index])
        solver.update(factors, guesses)
        if any(problem.is_loop[index] for index in indices):
            solver.calculateEstimate()
            loop_ms.append(1e3 * (perf_counter() - arrived))
        live.append(estimate(keyframe))
        factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    seconds = perf_counter() - started
    final = problem.read(solver.calculateEstimate())
    return Outcome(final, seconds, _trajectory(problem.keys, live, problem.spatial), loop_ms)


def gnc(edges: list[Edge]) -> Outcome:
    """Batch: graduated non-convexity, truncated least squares, the odometry known to be right."""
    import gtsam

    problem = _GtsamProblem(edges, robust=False)
    factors, guesses, poses = gtsam.NonlinearFactorGraph(), gtsam.Values(), [problem.origin]
    for factor in [*problem.factors, problem.anchor]:
        factors.add(factor)
    for keyframe in range(1, len(problem.keys)):
        older, motion = problem.step_to(keyframe)
        poses.append(poses[older].compose(motion))
    for keyframe, pose in enumerate(poses):
        guesses.insert(keyframe, pose)
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*sorted(problem.first_edge.values()), len(edges)])
    started = perf_counter()
    values = gtsam.GncLMOptimizer(factors, guesses, settings).optimize()
    seconds = perf_counter() - started
    return Outcome(problem.read(values), seconds)


def _levenberg_marquardt(edges: list[Edge], start: Trajectory, robust: bool) -> tuple[Any, Any]:
    """With the edges' own covariances, or the identity. Odometry is known to be right.

    It returns the factors and their optimum.
    """
    import gtsam

    def pose(quat_xyzw: Any, position: Any) -> Any:
        return gtsam.Pose3(gtsam.Rot3.Quaternion(*np.roll(quat_xyzw, 1)), np.array(position))

    ends, models, rotation_first = numbered(edges)[1], gtsam.noiseModel, [3, 4, 5, 0, 1, 2]
    factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for edge, (a, b) in zip(edges, ends, strict=True):
        covariance = np.eye(6) if edge.covariance is None else edge.covariance
        model = models.Gaussian.Covariance(covariance[np.ix_(rotation_first, rotation_first)])
        if robust and abs(a - b) > 1:
            model = models.Robust.Create(models.mEstimator.Cauchy.Create(1.0), model)
        factors.add(gtsam.BetweenFactorPose3(a, b, pose(edge.quat_xyzw, edge.translation), model))
    for index, row in enumerate(zip(start.quats_xyzw, start.positions, strict=True)):
        guesses.insert(index, pose(*row))
    factors.add(gtsam.PriorFactorPose3(0, guesses.atPose3(0), models.Isotropic.Sigma(6, 1e-4)))
    return factors, gtsam.LevenbergMarquardtOptimizer(factors, guesses).optimize()


def _optimum(edges: list[Edge], start: Trajectory, robust: bool) -> Trajectory:
    keys, values = numbered(edges)[0], _levenberg_marquardt(edges, start, robust)[1]
    return _trajectory(keys, list(map(values.atPose3, range(len(keys)))), True)


def marginal(edges: list[Edge], truth: Trajectory) -> np.ndarray:
    """The last keyframe's covariance at the optimum: translation first, in its own axes."""
    import gtsam

    marginals = gtsam.Marginals(*_levenberg_marquardt(edges, truth, robust=False))
    return np.roll(marginals.marginalCovariance(len(truth) - 1), 3, axis=(0, 1))


def cauchy(edges: list[Edge]) -> Outcome:
    """Batch, from the odometry, with a Cauchy loss on all other edges."""
    start, started = dead_reckoning(edges), perf_counter()
    return Outcome(_optimum(edges, start, robust=True), perf_counter() - started)


def least_squares(edges: list[Edge], truth: Trajectory) -> Trajectory:
    """The optimum nearest to the truth: what no solver can be expected to beat."""
    return _optimum(edges, truth, robust=False)


def colmap(edges: list[Edge]) -> Outcome:
    """Batch, orientations only: COLMAP's L1 steps and then IRLS, with its default settings."""
    import pycolmap

    keys, ends = numbered(edges)
    scene, pairs = pycolmap.Reconstruction(), pycolmap.PoseGraph()
    scene.add_camera_with_trivial_rig(
        pycolmap.Camera(camera_id=1, model="SIMPLE_PINHOLE", width=2, height=2, params=[1, 1, 1])
    )
    images = range(1, len(keys) + 1)
    for image in images:
        scene.add_image_with_trivial_frame(
            pycolmap.Image(name=str(image), camera_id=1, image_id=image)
        )
    inverse = np.array([-1.0, -1.0, -1.0, 1.0])  # COLMAP's poses map the world into the camera.
    for edge, (a, b) in zip(edges, ends, strict=True):
        if not pairs.has_edge(images[a], images[b]):
            b_R_a = pycolmap.Rotation3d(inverse * edge.quat_xyzw)
            pair = pycolmap.PoseGraphEdge(pycolmap.Rigid3d(b_R_a, np.zeros(3)))
            pair.num_matches = max(1000 - abs(a - b), 100)  # Its first tree follows the odometry.
            pairs.add_edge(images[a], images[b], pair)
    options = pycolmap.RotationEstimatorOptions(max_rotation_error_deg=0, random_seed=0)
    started = perf_counter()
    if not pycolmap.run_rotation_averaging(options, pairs, scene, []):
        raise RuntimeError("COLMAP's rotation averaging failed")
    seconds = perf_counter() - started
    quats = [inverse * scene.image(image).cam_from_world().rotation.quat for image in images]
    return Outcome(Trajectory(keys, np.zeros((len(keys), 3)), np.array(quats)), seconds)
