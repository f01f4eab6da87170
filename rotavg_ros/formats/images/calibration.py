"""A camera from KITTI's calibration files, or from the projection matrices of `CameraInfo`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import text
from rotavg_ros.formats.images.camera import Camera

Projection = Sequence[float]  # 3x4, row by row
_INTRINSICS = [0, 5, 2, 6]  # where it has fx, fy, cx and cy


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What overrides the input's own calibration."""

    stereo: bool = setting(True, "Use the right camera, if there is one.")
    calib: str = setting(
        "", "KITTI's calib.txt or calib_cam_to_cam.txt, in place of the input's calibration."
    )
    baseline: float = setting(
        0.0,
        "Metres between the cameras, in place of the calibration's; 0 keeps that.",
        bounds=(0, 100),
    )

    def __post_init__(self) -> None:
        check_settings(self)

    def camera(self, left: Projection | None, right: Projection | None, paired: bool) -> Camera:
        if left is None:
            raise RotavgError("no calibration: there is no camera_info; set --calib")
        fx, fy, cx, cy = intrinsics = np.take(left, _INTRINSICS).tolist()
        if not (np.isfinite(left).all() and min(intrinsics) > 0):
            raise RotavgError("no calibration: the projection matrix is not filled in; set --calib")
        if not paired or self.baseline:
            return Camera(fx, fy, cx, cy, self.baseline if paired else 0.0)
        cure = "set --baseline or --calib, or --no-stereo"
        if right is None or not np.allclose(np.take(right, _INTRINSICS), intrinsics):
            raise RotavgError(f"no baseline: the right calibration is missing or differs; {cure}")
        baseline = float(left[3] - right[3]) / fx
        if not 0 < baseline < np.inf:
            raise RotavgError(f"wrong baseline: the calibration gives {baseline:.3g} m; {cure}")
        return Camera(fx, fy, cx, cy, baseline)


def read_projections(path: Path, colour: bool) -> tuple[Projection, Projection | None]:
    """Of KITTI's grey pair, cameras 0 and 1, or of its colour pair, 2 and 3."""
    lines = {fields[0].rstrip(":"): (number, fields[1:]) for number, fields in text.records(path)}

    def projection(camera: int) -> Projection | None:
        line = lines.get(f"P{camera}") or lines.get(f"P_rect_0{camera}")
        if line is None:
            return None
        try:
            if len(line[1]) != 12:
                raise RotavgError(f"a projection matrix has 12 numbers, not {len(line[1])}")
            return text.finite_numbers(line[1])
        except RotavgError as error:
            raise text.line_error(path, line[0], error) from None

    first = 2 if colour else 0
    if left := projection(first):
        return left, projection(first + 1)
    raise RotavgError(f"no calibration: {path} has no line P{first} or P_rect_0{first}")
