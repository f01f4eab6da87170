"""The frames of a folder, whatever its layout."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.calibration import Calibration, Stream
from rotavg_ros.formats.images.calibration_files import read_calibration
from rotavg_ros.formats.images.frames import Footage, Frame, Images
from rotavg_ros.formats.images.layouts import Layout
from rotavg_ros.formats.images.listings import Listing
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.rectification import Rig
from rotavg_ros.formats.odometry import frame_times


def open_folder(layout: Layout, calibration: Calibration) -> Footage:
    rig = _rig(layout, calibration)
    partner = rig.camera.partner
    partners = {}
    if partner:
        partners = _paired(layout.left, layout.right if partner == "right" else layout.depth)
    lefts = layout.left.files
    stamps = frame_stamps(layout, sorted({*lefts, *partners}))
    read_partner, description = pixels.from_file, f"{layout.name}: {rig}"
    if partner == "depth":
        per_metre = calibration.depth_scale or layout.depth_per_metre
        read_partner = partial(pixels.depth_from_file, per_metre=per_metre)
        description += f"; a metre of depth is {per_metre:g}"

    def read(number: int) -> Images:
        left = pixels.from_file(_file(lefts, number, "left"))
        other = read_partner(_file(partners, number, partner)) if partner else None
        return rig.rectified(left, other)

    def frames() -> Iterator[Frame]:
        return (Frame(number, stamp, partial(read, number)) for number, stamp in stamps.items())

    return Footage(rig.camera, len(stamps), frames, description)


def frame_stamps(layout: Layout, numbers: list[int]) -> dict[int, int]:
    """The time of each of these frames, in nanoseconds. Without any, they come at 10 Hz."""
    times = layout.left.stamps_ns
    if times is None and layout.times and layout.times.exists():
        times = layout.read_times(layout.times).tolist()
    try:
        stamps = frame_times(numbers, times)
    except RotavgError:
        raise RotavgError(f"{layout.times} has no time for frame {numbers[-1]}") from None
    return {number: stamps[number] for number in numbers}


def _rig(layout: Layout, calibration: Calibration) -> Rig:
    path = Path(calibration.calib) if calibration.calib else layout.calib
    if path is None:
        raise RotavgError(f"no calibration: {layout.name} has none; set --calib")
    if not path.exists():
        raise RotavgError(f"no calibration: {path} is missing; set --calib")
    stereo = calibration.stereo and bool(layout.right.files)
    left, right = map(Stream, read_calibration(path, layout.colour, stereo))
    if stereo:
        return calibration.rig(left, right)
    return calibration.rig(left, depth=left if calibration.stereo and layout.depth.files else None)


def _paired(left: Listing, other: Listing) -> dict[int, Path]:
    """The other camera's files, under the numbers of the left one's."""
    if left.stamps_ns is None or other.stamps_ns is None:
        by_order = left.is_only_ordered or other.is_only_ordered
        if left.stamps_ns or other.stamps_ns or (by_order and len(left.files) != len(other.files)):
            folders = " with ".join(str(min(side.files.values()).parent) for side in (left, other))
            cure = "name them alike, by a number or a time, or set --no-stereo"
            raise RotavgError(f"cannot pair the images of {folders}: {cure}")
        return other.files
    shots = sorted(
        (stamp_ns, side, number)
        for side, stamps_ns in enumerate((left.stamps_ns, other.stamps_ns))
        for number, stamp_ns in enumerate(stamps_ns)
    )
    pairing: Pairing[int] = Pairing()
    pairs = (pair for stamp, side, number in shots for pair in pairing.add(side, stamp, number))
    return {number: other.files[partner] for number, partner in pairs if partner is not None}


def _file(files: dict[int, Path], number: int, side: str) -> Path:
    if number not in files:
        raise RotavgError(f"no {side} image")
    return files[number]
