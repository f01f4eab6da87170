"""GTSAM and COLMAP on the product's edges, which must be in the order of arrival.

iSAM2 and GNC are helped where the product is not: they get noise levels that suit the KITTI graphs,
and are told which edges are odometry.
"""

import math
from itertools import groupby
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.outcome import READ_EVERY, Outcome
from benchmarks.sensors import FIX_SIGMA, TILT_SIGMA, UP, Sensed
from rotavg_ros import Edge, Trajectory
from rotavg_ros.core.measurements.edge import Key

LOOP_GAP = 30  # An edge that spans more keyframes counts as a loop.
STEP_SIGMAS = (math.radians(0.1), 0.05)
LOOP_SIGMAS = (math.radians(0.3), 0.3)
CAUCHY_WIDTH = 3.0


def numbered(edges: list[Edge]) -> tuple[list[Key], list[tuple[int, int]]]:
    """The keys in the order of their ids, and each edge's ends as places in that list."""
    keys = sorted({key for edge in edges for key in (edge.source, edge.target)})
    place = {key: index for index, key in enumerate(keys)}
    return keys, [(place[edge.source], place[edge.target]) for edge in edges]


def pose3(quat_xyzw: Any, position: Any) -> Any:
    import gtsam

    x, y, z, w = quat_xyzw
    return gtsam.Pose3(gtsam.Rot3.Quaternion(w, x, y, z), np.array(position, float))


def doubted(model: Any) -> Any:
    from gtsam import noiseModel as models

    return models.Robust.Create(models.mEstimator.Cauchy.Create(CAUCHY_WIDTH), model)


def trajectory_of(keys: list[Key], poses: list[Any], spatial: bool) -> Trajectory:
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
                model = doubted(model)
            pose = pose3(edge.quat_xyzw, edge.translation or (0, 0, 0))
            if self.spatial:
                self.factors.append(gtsam.BetweenFactorPose3(a, b, pose, model))
            else:
                self.factors.append(gtsam.BetweenFactorRot3(a, b, pose.rotation(), model))
        self.origin = gtsam.Pose3() if self.spatial else gtsam.Rot3()
        prior = gtsam.PriorFactorPose3 if self.spatial else gtsam.PriorFactorRot3
        self.anchor = prior(0, self.origin, models.Isotropic.Sigma(3 + 3 * self.spatial, 1e-4))

    def step_to(self, keyframe: int) -> tuple[int, Any]:
        """The older keyframe that this one's first edge starts from, and the motion since."""
        index = self.first_edge[keyframe]
        (a, b), motion = self.ends[index], self.factors[index].measured()
        return (a, motion) if b == keyframe else (b, motion.inverse())

    def whole(self, priors: list[Any], first: Any) -> tuple[Any, Any]:
        """The graph of all factors, and the odometry's poses from the pose `first` on."""
        import gtsam

        graph, guesses, poses = gtsam.NonlinearFactorGraph(), gtsam.Values(), [first]
        for factor in self.factors + priors:
            graph.add(factor)
        for older, motion in map(self.step_to, range(1, len(self.keys))):
            poses.append(poses[older].compose(motion))
        for keyframe, pose in enumerate(poses):
            guesses.insert(keyframe, pose)
        return graph, guesses

    def read(self, values: Any) -> Trajectory:
        at = values.atPose3 if self.spatial else values.atRot3
        return trajectory_of(
            self.keys, [at(index) for index in range(len(self.keys))], self.spatial
        )


def isam2(edges: list[Edge]) -> Outcome:
    """Online, default settings, Cauchy loss. A loop update ends with every keyframe read out."""
    import gtsam

    problem, solver = _GtsamProblem(edges, robust=True), gtsam.ISAM2()
    estimate = solver.calculateEstimatePose3 if problem.spatial else solver.calculateEstimateRot3
    factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(problem.anchor)
    guesses.insert(0, problem.origin)
    live, loop_ms, read_ms = [problem.origin], list[float](), []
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
            values, ended = solver.calculateEstimate(), perf_counter()
            if problem.spatial and len(loop_ms) % READ_EVERY == 0:
                gtsam.utilities.extractPose3(values)
                read_ms.append(1e3 * (perf_counter() - ended))
            loop_ms.append(1e3 * (ended - arrived))
        live.append(estimate(keyframe))
        factors, guesses = gtsam.NonlinearFactorGraph(), gtsam.Values()
    seconds = perf_counter() - started - sum(read_ms) / 1e3
    final = problem.read(solver.calculateEstimate())
    return Outcome(
        final, seconds, trajectory_of(problem.keys, live, problem.spatial), loop_ms, read_ms
    )


def gnc(edges: list[Edge]) -> Outcome:
    """Batch: graduated non-convexity, truncated least squares, the odometry known to be right."""
    import gtsam

    problem = _GtsamProblem(edges, robust=False)
    factors, guesses = problem.whole([problem.anchor], problem.origin)
    settings = gtsam.GncLMParams()
    settings.setKnownInliers([*sorted(problem.first_edge.values()), len(edges)])
    started = perf_counter()
    values = gtsam.GncLMOptimizer(factors, guesses, settings).optimize()
    seconds = perf_counter() - started
    return Outcome(problem.read(values), seconds)


def with_sensors(edges: list[Edge], sensors: Sensed) -> Trajectory:
    """Batch, Cauchy loss, with the sensors' honest sigmas and from the true first pose."""
    import gtsam

    problem, noise = _GtsamProblem(edges, robust=True), gtsam.noiseModel.Isotropic.Sigma
    place = {key: index for index, key in enumerate(problem.keys)}
    first = pose3(sensors.truth.quats_xyzw[0], sensors.truth.positions[0])
    tilt, fix = doubted(noise(2, TILT_SIGMA)), doubted(noise(3, FIX_SIGMA))
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
    priors = [
        gtsam.PriorFactorPose3(0, first, noise(6, 100))
    ]  # It holds only what nothing else does.
    for key, up in sensors.ups.items():
        priors.append(attitude(place[key], gtsam.Unit3(UP), tilt, gtsam.Unit3(up)))
    priors += [gtsam.GPSFactor(place[key], at, fix) for key, at in sensors.fixes.items()]
    return problem.read(gtsam.LevenbergMarquardtOptimizer(*problem.whole(priors, first)).optimize())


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
