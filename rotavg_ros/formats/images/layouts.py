"""Where each kind of folder keeps its images, their times and their calibration."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.listings import Listing, by_list, by_names, image_files, read_dates
from rotavg_ros.formats.images.pixels import MILLIMETRES
from rotavg_ros.formats.stamps import read_times

_TUM_PER_METRE = 5000.0
_LEFT_FOLDERS = "left", "rgb", "color", "images", "."


class Layout(NamedTuple):
    name: str
    left: Listing
    right: Listing = Listing({})
    depth: Listing = Listing({})
    calib: Path | None = None
    times: Path | None = None  # with a line for each frame number, if it exists
    read_times: Callable[[Path], np.ndarray] = read_times
    colour: bool = False  # which of KITTI's pairs it is
    depth_per_metre: float = MILLIMETRES


def find_reader(folder: Path) -> Callable[[], Layout] | None:
    """What reads the folder's layout, if it has one. No file is opened yet."""
    if (folder / "image_0").is_dir() or (folder / "image_2").is_dir():
        return lambda: _kitti_odometry(folder)
    if (folder / "image_00").is_dir() or (folder / "image_02").is_dir():
        return lambda: _kitti_raw(folder)
    if (folder / "cam0/data").is_dir():
        return lambda: _euroc(folder)
    if (folder / "mav0").is_dir():
        return find_reader(folder / "mav0")
    if (folder / "rgb.txt").exists():
        return lambda: _tum(folder)
    if left := next((name for name in _LEFT_FOLDERS if image_files(folder / name)), None):
        return lambda: _plain(folder, left)
    inside = [path for path in folder.glob("[!.]*") if path.is_dir()]
    return find_reader(inside[0]) if len(inside) == 1 else None  # as archives unpack


def _kitti_odometry(folder: Path) -> Layout:
    """The grey cameras if the left one has images, and otherwise the colour cameras."""
    colour = not image_files(folder / "image_0")
    left, right = (by_names(folder / f"image_{2 * colour + side}") for side in (0, 1))
    calib, times = folder / "calib.txt", folder / "times.txt"
    return Layout("KITTI odometry", left, right, calib=calib, times=times, colour=colour)


def _kitti_raw(folder: Path) -> Layout:
    colour = not image_files(folder / "image_00/data")
    left, right = (folder / f"image_0{2 * colour + side}" for side in (0, 1))
    return Layout(
        "KITTI raw",
        by_names(left / "data"),
        by_names(right / "data"),
        calib=folder.resolve().parent / "calib_cam_to_cam.txt",  # the day's
        times=left / "timestamps.txt",
        read_times=read_dates,
        colour=colour,
    )


def _euroc(folder: Path) -> Layout:
    """The names are the times, which data.csv only repeats."""
    left, right = (by_names(folder / camera / "data") for camera in ("cam0", "cam1"))
    return Layout("EuRoC", left, right, calib=folder / "cam0/sensor.yaml")


def _tum(folder: Path) -> Layout:
    left, depth = (by_list(folder / name) for name in ("rgb.txt", "depth.txt"))
    return Layout("TUM RGB-D", left, depth=depth, depth_per_metre=_TUM_PER_METRE)


def _plain(folder: Path, left: str) -> Layout:
    lefts, rights, depths = (by_names(folder / name) for name in (left, "right", "depth"))
    return Layout("a plain folder", lefts, rights, depths, times=folder / "times.txt")
