"""The image front-end without ROS: accuracy, covariances, and time and memory on a long drive."""

import argparse
import resource
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from benchmarks import accuracy, rendering
from benchmarks.recordings import EUROC, FOX, HOLOLENS, KITTI_00, KITTI_06, KITTI_RAW
from benchmarks.report import add_docs_flag, print_table, save_figure, update_docs
from rotavg_ros import Config, Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_batch
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.vision.front_end import FrontEnd
from rotavg_ros.vision.settings import Tracking

HEIGHT = 1.65  # metres, of KITTI's cameras
_EVERY = slice(None)
_RUNS = {  # sequence, stereo, camera height, images used
    "00, one camera with its height": (KITTI_00, False, HEIGHT, _EVERY),
    "00, the same backwards": (KITTI_00, False, HEIGHT, slice(None, None, -1)),
    "00, the same at 2.5 frames a second": (KITTI_00, False, HEIGHT, slice(None, None, 2)),
    "00, one camera, rotation only": (KITTI_00, False, 0.0, _EVERY),
    "00, one camera in its own unit, at the best size": (KITTI_00, False, None, _EVERY),
    "06, stereo": (KITTI_06, True, 0.0, _EVERY),
    "06, one camera with its height": (KITTI_06, False, HEIGHT, _EVERY),
}
_CAMERAS = {  # sequence, and whether its right or depth images are used
    "KITTI raw, stereo": (KITTI_RAW, True),
    "EuRoC, distorted stereo": (EUROC, True),
    "EuRoC, one camera": (EUROC, False),
    "HoloLens, with depth": (HOLOLENS, True),
    "HoloLens, one camera": (HOLOLENS, False),
    "Fox, one camera": (FOX, False),
}
_WRONG_DEG, _SURE_DEG = 5, 1
_LAPS = 10


def _track(
    front_end: FrontEnd, footage: Footage, used: slice = _EVERY, first_key: int = 0
) -> Iterator[tuple[list[Edge], float]]:
    """Each frame's edges, and its milliseconds of CPU with reading."""
    for frame in list(footage.frames())[used]:
        started = time.process_time()
        edges = front_end.track(first_key + frame.number, None, *frame.read()).edges
        yield edges, 1e3 * (time.process_time() - started)


def accuracies(args: argparse.Namespace) -> Iterator[list[str]]:
    yield ["Images", "Loops", "Odometry", "Corrected", "ms a frame, mean / p99"]
    for row, (name, (sequence, stereo, height, used)) in enumerate(_RUNS.items()):
        footage, truth = sequence.open(args.data, stereo), sequence.true_poses(args.data)
        monocular = height is None
        front_end = FrontEnd(
            footage.camera, Tracking(camera_height=height or 0.0, monocular=monocular)
        )
        batches, times = zip(*_track(front_end, footage, used), strict=True)
        edges = [edge for batch in batches for edge in batch]
        corrected = run_batch(edges, Config(monocular=monocular)).backend.trajectory()
        paths = dead_reckoning(edges), corrected
        errors = [accuracy.error(path, truth, fit_scale=monocular) for path in paths]
        speed = f"{np.mean(times):.0f} / {np.percentile(times, 99):.0f}"
        yield [name, str(front_end.counts.loops), *errors, speed]
        if row == 0:
            save_figure(_plot(truth, *paths), "tracked", args.docs)


def cameras(args: argparse.Namespace) -> Iterator[list[str]]:
    """As `rotavg track` and `rotavg solve` do by default."""
    sure = f"with a sigma under {_SURE_DEG}°"
    yield [
        "Images",
        "Corrected",
        f"Edges {sure}",
        f"Of those, over {_WRONG_DEG}° off",
        "ms a frame",
    ]
    for name, (sequence, stereo) in _CAMERAS.items():
        footage, truth = sequence.open(args.data, stereo), sequence.true_poses(args.data)
        front_end = FrontEnd(footage.camera, Tracking(monocular=True))
        batches, times = zip(*_track(front_end, footage), strict=True)
        edges, monocular = [edge for batch in batches for edge in batch], front_end.has_own_unit
        corrected = run_batch(edges, Config(monocular=monocular)).backend.trajectory()
        errors, sigmas = rendering.turn_errors_deg(edges, Rotation.from_quat(truth.quats_xyzw))
        sure_errors = errors[sigmas < _SURE_DEG]
        yield [
            name,
            accuracy.error(corrected, truth, fit_scale=monocular),
            f"{len(sure_errors)} of {len(edges)}",
            str((sure_errors > _WRONG_DEG).sum()),
            f"{np.mean(times):.0f}",
        ]


def _plot(truth: Trajectory, odometry: Trajectory, corrected: Trajectory) -> Figure:
    figure = Figure((6, 4.6), constrained_layout=True)
    axes = figure.subplots()
    for name, path, colour in (("odometry", odometry, "C1"), ("corrected", corrected, "C0")):
        errors = evaluate(path, truth)
        driven, label = truth.positions[errors.truth_rows], f"{name}: {errors.position_m:.1f} m"
        axes.plot(*errors.fitted_positions[:, ::2].T, colour, linewidth=1, label=label)
    axes.plot(*driven[:, ::2].T, "0.8", linewidth=4, label="truth", zorder=1)
    axes.set(xlabel="x (m)", ylabel="z (m)", title="KITTI 00, from the images of one camera")
    axes.set_aspect("equal", "datalim")
    axes.legend(frameon=False)
    return figure


def covariances(_: argparse.Namespace) -> Iterator[list[str]]:
    """On rendered images, since KITTI's truth is less certain than an edge."""
    yield ["Cameras", "Edges", "x", "y", "z", "Pitch", "Yaw", "Roll"]
    poses = rendering.drive(2 * rendering.LAP)
    pairs = rendering.render(poses)
    for name, sides in (("stereo", 2), ("one, with its height", 1)):
        camera = replace(rendering.CAMERA, baseline=rendering.CAMERA.baseline * (sides - 1))
        settings = Tracking(camera_height=rendering.HEIGHT)
        front_end = FrontEnd(camera, settings)
        tracked = (front_end.track(key, None, *pair[:sides]) for key, pair in enumerate(pairs))
        edges = [edge for frame in tracked for edge in frame.edges]
        near = np.array([int(e.target) - int(e.source) <= settings.near_edges for e in edges])
        sigmas = rendering.in_sigmas(edges, poses)
        for kind, chosen in (("near", near), ("loops", ~near)):
            rms = np.sqrt(np.mean(sigmas[chosen] ** 2, axis=0))
            yield [name, f"{chosen.sum()} {kind}", *(f"{value:.1f}" for value in rms)]


def length(args: argparse.Namespace) -> Iterator[list[str]]:
    """Sequence 00 again and again, under new keys. From the second lap on, all is a loop."""
    yield ["Lap", "Keyframes", "Loops", "ms a frame", "Peak memory"]
    footage, truth = KITTI_00.open(args.data, stereo=False), KITTI_00.true_poses(args.data)
    front_end = FrontEnd(footage.camera, Tracking(camera_height=HEIGHT))
    for lap in range(1, _LAPS + 1):
        times = [ms for _, ms in _track(front_end, footage, first_key=lap * len(truth))]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        counts = f"{front_end.counts.keyframes:,}", f"{front_end.counts.loops:,}"
        if lap in (1, 2, _LAPS // 2, _LAPS):
            yield [str(lap), *counts, f"{np.mean(times):.0f}", f"{peak:.0f} MB"]


def main() -> None:
    tables = {
        "accuracy": accuracies,
        "cameras": cameras,
        "covariances": covariances,
        "length": length,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.images", description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--data", type=Path, required=True, help="folder of public data")
    add_docs_flag(parser)
    args = parser.parse_args()
    table = print_table(tables[args.table](args))
    if args.docs and args.table in ("accuracy", "cameras"):
        update_docs(f"images_{args.table}", table)


if __name__ == "__main__":
    main()
