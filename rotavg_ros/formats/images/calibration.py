"""From the cameras' calibrations and the user's settings to the rig."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images.camera import NO_TURN
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.rectification import Lens, Rig


class Stream(NamedTuple):
    """What is known of a topic or a folder of images."""

    info: CameraInfo | None
    named_rectified: bool = False


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """What overrides the input's own calibration."""

    stereo: bool = setting(True, "Use the right camera or the depth images, if there are any.")
    calib: str = setting(
        "",
        "The YAML file of ROS's camera calibration, EuRoC's sensor.yaml, or KITTI's calib.txt or "
        "calib_cam_to_cam.txt, in place of the input's calibration.",
    )
    baseline: float = setting(
        0.0,
        "Metres between the cameras, in place of the calibration's; 0 keeps that.",
        bounds=(0, 100),
    )
    rectify: str = setting(
        "auto",
        "Whether the images still need rectifying. With auto they do, unless their topic's name "
        "or their calibration says otherwise.",
        choices=("auto", "always", "never"),
    )
    depth_scale: float = setting(
        0.0,
        "What a metre is in a 16-bit depth image; 0 is 5000 in TUM RGB-D's layout, and else 1000.",
        bounds=(0, 1e6),
    )

    def __post_init__(self) -> None:
        check_settings(self)

    def rig(self, left: Stream, right: Stream | None = None, depth: Stream | None = None) -> Rig:
        """Depth images are registered, and so have the left camera's calibration."""
        if left.info is None:
            raise RotavgError("no calibration: there is no camera_info; set --calib")
        camera, rectify = left.info.rectified(), self.rectify
        if rectify != "always" and left.info.is_of_another_sensor():  # Only its P holds.
            camera, rectify = replace(camera, turn=NO_TURN), "never"
        lens = _lens(left, rectify)
        if depth:
            return Rig(replace(camera, has_depth=True), lens, _lens(depth, rectify))
        if not right:
            return Rig(camera, lens)
        if lens and not right.info:
            raise RotavgError(
                "no calibration: the right camera has none; give --calib left.yaml with a "
                "right.yaml beside it, or set --no-stereo"
            )
        baseline = self.baseline or _baseline(left.info, right.info)
        return Rig(replace(camera, baseline=baseline), lens, _lens(right, rectify))


def _lens(stream: Stream, rectify: str) -> Lens | None:
    is_raw = not stream.named_rectified if rectify == "auto" else rectify == "always"
    return stream.info.lens() if is_raw and stream.info else None


def _baseline(left: CameraInfo, right: CameraInfo | None) -> float:
    cure = "set --baseline or --calib, or --no-stereo"
    if right is None or not right.P[0, 0] > 0:
        raise RotavgError(f"no baseline: the right calibration is missing; {cure}")
    if not np.allclose(left.rectified().matrix, right.rectified().matrix):
        raise RotavgError(f"no baseline: the two calibrations are not those of a pair; {cure}")
    baseline = float((left.P[0, 3] - right.P[0, 3]) / right.P[0, 0])
    if not 0 < baseline < np.inf:
        raise RotavgError(f"wrong baseline: the calibration gives {baseline:.3g} m; {cure}")
    return baseline
