"""A sequence of KITTI's odometry benchmark: a folder of images for each camera."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.calibration import Calibration, read_projections
from rotavg_ros.formats.images.frames import Footage, Frame, Images
from rotavg_ros.formats.odometry import frame_times
from rotavg_ros.formats.stamps import read_times


def is_sequence(path: Path) -> bool:
    return (path / "image_0").is_dir() or (path / "image_2").is_dir()


def open_sequence(path: Path, calibration: Calibration) -> Footage:
    """The grey cameras if the left one has images, and otherwise the colour cameras."""
    colour = not _numbered(path / "image_0")
    lefts, rights = (_numbered(path / f"image_{2 * colour + side}") for side in (0, 1))
    if not lefts:
        raise RotavgError(f"{path} has no images such as 000000.png in image_0 or image_2")
    if not calibration.stereo:
        rights = {}
    calib, times = Path(calibration.calib or path / "calib.txt"), path / "times.txt"
    if not calib.exists():
        raise RotavgError(f"no calibration: {calib} is missing; set --calib")
    camera = calibration.camera(*read_projections(calib, colour), paired=bool(rights))
    numbers, known = sorted({*lefts, *rights}), read_times(times) if times.exists() else None
    try:
        stamps = frame_times(numbers, known)
    except RotavgError:
        raise RotavgError(f"{times} has no time for frame {numbers[-1]}") from None

    def read(number: int) -> Images:
        return _image(lefts, number, "left"), _image(rights, number, "right") if rights else None

    def frames() -> Iterator[Frame]:
        return (Frame(number, stamps[number], partial(read, number)) for number in numbers)

    return Footage(camera, len(numbers), frames)


def _numbered(folder: Path) -> dict[int, Path]:
    return {
        int(file.stem): file
        for file in sorted(folder.glob("*"))
        if file.stem.isdecimal() and file.suffix.lower() in (".png", ".jpg", ".jpeg")
    }


def _image(files: dict[int, Path], number: int, side: str) -> np.ndarray:
    if number not in files:
        raise RotavgError(f"no {side} image")
    return pixels.from_file(files[number])
