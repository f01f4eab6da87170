"""The public sequences of real cameras: as folders, and as their drivers would publish them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import drivers
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import text
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.calibration_files import read_calibration
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.formats.images.sources import open_images
from rotavg_ros.formats.images.topics import Topics
from rotavg_ros.formats.trajectories import read_trajectory

PERIOD_NS = 10**8
_START_NS = 1_700_000_000 * 10**9
_DAY = "cameras/kitti_raw/2011_09_26"


class Recording(NamedTuple):
    """Paths below the folder of public data. The truth has a row for each frame."""

    folder: str
    calib: str
    truth: str

    def open(self, data: Path, stereo: bool = True, rectify: str = "auto") -> Footage:
        calibration = Calibration(stereo=stereo, calib=str(data / self.calib), rectify=rectify)
        return open_images(data / self.folder, calibration, Topics())

    def true_poses(self, data: Path) -> Trajectory:
        return replace(read_trajectory(data / self.truth), stamps_ns=None)

    def shots(self, data: Path) -> Iterator[tuple[int, list[tuple[CameraInfo, np.ndarray]]]]:
        """At ten a second: the time, and each camera's calibration and image as it was taken."""
        footage = self.open(data, rectify="never")
        left, right = read_calibration(data / self.calib, colour=False, stereo=True)
        infos = left, (right if right and footage.camera.baseline else left)
        for count, frame in enumerate(footage.frames()):
            cameras = zip(infos, frame.read(), strict=True)
            yield _START_NS + count * PERIOD_NS, [(i, x) for i, x in cameras if x is not None]


def _kitti(sequence: str) -> Recording:
    folder = f"kitti/sequences/{sequence}"
    return Recording(folder, f"{folder}/calib.txt", f"kitti/poses/{sequence}.txt")


KITTI_00, KITTI_06 = _kitti("00"), _kitti("06")
KITTI_RAW = Recording(
    f"{_DAY}/2011_09_26_drive_0001_sync",
    f"{_DAY}/calib_cam_to_cam.txt",
    f"{_DAY}/drive_0001_truth.txt",
)
EUROC = Recording(
    "cameras/euroc_mh01", "cameras/euroc_mh01/mav0/cam0/sensor.yaml", "cameras/euroc_mh01/truth.tum"
)
HOLOLENS = Recording(
    "cameras/hololens", "cameras/hololens/camera.yaml", "cameras/hololens/groundtruth.txt"
)
FOX = Recording("cameras/fox", "cameras/fox/camera.yaml", "cameras/fox/truth.txt")

Publisher = Callable[[Recording, Path], drivers.Published]


def by_driver(recording: Recording, data: Path) -> drivers.Published:
    for stamp_ns, cameras in recording.shots(data):
        for side, (info, image) in zip(("/left", "/right"), cameras, strict=False):
            yield from drivers.driver(side, info, image, stamp_ns)


def by_image_proc(recording: Recording, data: Path) -> drivers.Published:
    for stamp_ns, cameras in recording.shots(data):
        for side, (info, image) in zip(("/left", "/right"), cameras, strict=True):
            yield from drivers.image_proc(side, info, image, stamp_ns)


def by_realsense(recording: Recording, data: Path) -> drivers.Published:
    for stamp_ns, ((info, grey), (_, metres)) in recording.shots(data):
        yield from drivers.realsense(info, grey, metres, stamp_ns)


def by_kitti2bag(recording: Recording, data: Path) -> drivers.Published:
    """Rectified images are called raw, and come with K, D and R of the sensor."""
    lines = {fields[0]: fields[1:] for _, fields in text.records(data / recording.calib)}
    for stamp_ns, cameras in recording.shots(data):
        for number, (info, image) in enumerate(cameras):
            K, D, R = (np.array(lines[f"{n}_0{number}:"], float) for n in ("K", "D", "R_rect"))
            sensor = replace(info, K=K, D=tuple(D), R=R, model="plumb_bob")
            namespace = f"/kitti/camera_gray_{('left', 'right')[number]}"
            yield from drivers.driver(namespace, sensor, image, stamp_ns)
