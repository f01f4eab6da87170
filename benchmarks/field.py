"""The table of measured receivers, place matches and one camera, in docs/results.md."""

import math
from pathlib import Path

import numpy as np

from benchmarks import peers
from benchmarks.accuracy import Rows
from benchmarks.situations import changed
from rotavg_ros import Config, Trajectory
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE
from rotavg_ros.core.results import moved
from rotavg_ros.evaluation.metrics import best_rotation, evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_online
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

MONOCULAR = "kitti_00_mono"
GRAPHS = (
    "berlin",
    "berlin_bare",
    "hongkong",
    "advio20",
    "advio22",
    "comma",
    "lecture_hall",
    MONOCULAR,
)
_FIRST_LIVE_FIX = 20  # Before it, a receiver has hardly shown the heading.
_UNIT_WALK, _LOOP_SCALE_SIGMA = 0.01, 0.05  # for GTSAM's similarities


def load(folder: Path, name: str) -> tuple[GraphFile, Trajectory]:
    truth = folder / "field" / f"{name.removesuffix('_bare')}_truth.g2o"
    return read_graph(folder / "field" / f"{name}.g2o"), read_trajectory(truth)


def table(folder: Path, names: list[str]) -> Rows:
    yield ["Graph", "Odometry", "rotavg", "GTSAM, Cauchy", "Fixes, across", "rotavg live, across"]
    for name in names:
        (graph, truth), monocular = load(folder, name), name == MONOCULAR
        run = run_online(graph.edges, Config(monocular=monocular), more=graph)
        peer = _over_similarities(graph, folder) if monocular else _over_poses(graph)
        poses = dead_reckoning(graph.edges), run.backend.trajectory(), peer
        errors = [evaluate(estimate, truth, monocular).position_m for estimate in poses]
        if fixes := [prior for prior in graph.priors if prior.position][_FIRST_LIVE_FIX - 1 :]:
            assert run.live
            keys = [int(fix.key) for fix in fixes]
            errors.append(
                _across(np.array([fix.position for fix in fixes]) - truth.positions[keys])
            )
            errors.append(_across((run.live.positions - truth.positions)[keys[0] :]))
        yield [name, *(f"{error:.2f} m" for error in errors), *[""] * (5 - len(errors))]


def _across(misses: np.ndarray) -> float:
    return math.sqrt((misses[:, :2] ** 2).sum(axis=1).mean())


def _over_poses(graph: GraphFile) -> Trajectory:
    """Batch, with the stated covariances or else iSAM2's, from the odometry fitted to the fixes."""
    import gtsam

    noise, factors, values = gtsam.noiseModel, gtsam.NonlinearFactorGraph(), gtsam.Values()
    for edge in graph.edges:
        covariance = np.diag(np.repeat(peers.STEP_SIGMAS, 3) ** 2)
        if edge.covariance is not None and edge.covariance[3, 3] < 1:  # It is no placeholder.
            covariance = np.roll(edge.covariance, 3, axis=(0, 1))
        model = noise.Gaussian.Covariance(covariance)
        if abs(int(edge.target) - int(edge.source)) > 1:
            model = peers.doubted(model)
        motion = peers.pose3(edge.quat_xyzw, edge.translation)
        factors.add(gtsam.BetweenFactorPose3(edge.source, edge.target, motion, model))
    attitude = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor
    for prior in graph.priors:
        if prior.position:
            model = peers.doubted(noise.Gaussian.Covariance(prior.covariance[:3, :3]))
            factors.add(gtsam.GPSFactor(prior.key, np.array(prior.position), model))
        else:
            assert prior.covariance[5, 5] >= UNMEASURED_VARIANCE / 2
            up = so3.rotate(so3.conjugate(np.array(prior.quat_xyzw)), peers.UP)
            model = peers.doubted(noise.Isotropic.Sigma(2, prior.covariance[3, 3] ** 0.5))
            factors.add(attitude(prior.key, gtsam.Unit3(peers.UP), model, gtsam.Unit3(up)))
    start = _fitted_to_fixes(dead_reckoning(graph.edges), graph)
    for key, quat, position in zip(start.keys, start.quats_xyzw, start.positions, strict=True):
        values.insert(key, peers.pose3(quat, position))
    loosely = noise.Isotropic.Sigma(6, 100)  # It holds only what nothing else does.
    factors.add(gtsam.PriorFactorPose3(start.keys[0], values.atPose3(start.keys[0]), loosely))
    found = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    return peers.trajectory_of(start.keys, list(map(found.atPose3, start.keys)), True)


def _fitted_to_fixes(odometry: Trajectory, graph: GraphFile) -> Trajectory:
    fixes = [prior for prior in graph.priors if prior.position]
    if not fixes:
        return odometry
    points = odometry.positions[[int(fix.key) for fix in fixes]]
    targets = np.array([fix.position for fix in fixes])
    turn = best_rotation(points - points.mean(axis=0), targets - targets.mean(axis=0)).T
    shift = targets.mean(axis=0) - turn @ points.mean(axis=0)
    return moved(odometry, Poses(so3.nearest(turn[None])[:, 0], shift))


def _over_similarities(graph: GraphFile, folder: Path) -> Trajectory:
    """Batch over Sim(3), with iSAM2's noise levels. Unlike rotavg, it gets the loops' scales."""
    import gtsam

    lines = np.loadtxt(folder / "field" / f"{MONOCULAR}_loop_scales.txt")
    loop_scales: dict[object, float] = {
        (int(line[0]), int(line[1])): 1 / line[-1] for line in lines
    }
    keys, ends = peers.numbered(graph.edges)
    scales = [loop_scales.get((edge.source, edge.target), 1.0) for edge in graph.edges]
    is_loop = np.abs(np.diff(ends)).ravel() > 1
    scale_sigmas = np.where(is_loop, _LOOP_SCALE_SIGMA, _UNIT_WALK)
    units = _units(len(keys), np.array(ends), np.log(scales), scale_sigmas)

    noise, factors, values = gtsam.noiseModel, gtsam.NonlinearFactorGraph(), gtsam.Values()
    for row, (edge, (i, j)) in enumerate(zip(graph.edges, ends, strict=True)):
        angle, length = peers.LOOP_SIGMAS if is_loop[row] else peers.STEP_SIGMAS
        sigmas = np.array([angle] * 3 + [length / units[j]] * 3 + [scale_sigmas[row]])
        model = noise.Diagonal.Sigmas(sigmas)
        motion = peers.pose3(edge.quat_xyzw, np.array(edge.translation) / scales[row])
        measured = gtsam.Similarity3(motion.rotation(), motion.translation(), scales[row])
        model = peers.doubted(model) if is_loop[row] else model
        factors.add(gtsam.BetweenFactorSimilarity3(i, j, measured, model))
    pairs = zip(graph.edges, ends, strict=True)
    start = dead_reckoning(
        [changed(e, translation=units[i] * np.array(e.translation)) for e, (i, _) in pairs]
    )
    for k, unit in enumerate(units):
        pose = peers.pose3(start.quats_xyzw[k], start.positions[k] / unit)
        values.insert(k, gtsam.Similarity3(pose.rotation(), pose.translation(), unit))
    firmly = noise.Isotropic.Sigma(7, 1e-4)
    factors.add(gtsam.PriorFactorSimilarity3(0, values.atSimilarity3(0), firmly))
    found = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    similarities = map(found.atSimilarity3, range(len(keys)))
    poses = [gtsam.Pose3(x.rotation(), x.translation() * x.scale()) for x in similarities]
    return peers.trajectory_of(keys, poses, True)


def _units(count: int, ends: np.ndarray, log_scales: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """A start for GTSAM, which does not find its way from a thirtyfold drift."""
    incidence = np.eye(count)[ends[:, 1]] - np.eye(count)[ends[:, 0]]
    log_units = np.linalg.lstsq(incidence / sigmas[:, None], log_scales / sigmas, rcond=None)[0]
    return np.exp(log_units - log_units[0])
