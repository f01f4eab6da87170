"""The calibration files of KITTI, of ROS's camera calibration, and of EuRoC."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import text
from rotavg_ros.formats.images.camera_info import CameraInfo

Pair = tuple[CameraInfo, CameraInfo | None]  # left and right

_EUROC_MODELS = {"radial-tangential": "plumb_bob", "radtan": "plumb_bob"}  # as ROS calls them


def read_calibration(path: Path, colour: bool, stereo: bool) -> Pair:
    """`colour` chooses KITTI's pair. A YAML file has one camera, and the right one's is nearby."""
    if path.suffix.lower() not in (".yaml", ".yml"):
        return _kitti(path, colour)
    left, right_path = _Yaml(path), _right_file(path) if stereo else None
    right = _Yaml(right_path) if right_path else None
    if "intrinsics" not in left.entries:
        return _ros(left), _ros(right) if right else None
    return _euroc_pair(left, right) if right else (_euroc(left), None)


def _kitti(path: Path, colour: bool) -> Pair:
    """Of the rectified images of the grey pair, cameras 0 and 1, or the colour pair, 2 and 3."""
    lines = {fields[0].rstrip(":"): (number, fields[1:]) for number, fields in text.records(path)}

    def numbers(name: str, what: str, count: int) -> list[float]:
        number, fields = lines[name]
        try:
            if len(fields) != count:
                raise RotavgError(f"{what} has {count} numbers, not {len(fields)}")
            return text.finite_numbers(fields)
        except RotavgError as error:
            raise text.line_error(path, number, error) from None

    def info(camera: int) -> CameraInfo | None:
        name = next((n for n in (f"P{camera}", f"P_rect_0{camera}") if n in lines), None)
        if name is None:
            return None
        size = f"S_rect_0{camera}"
        columns, rows = numbers(size, "a size", 2) if size in lines else (0, 0)
        projection = np.reshape(numbers(name, "a projection matrix", 12), (3, 4))
        return CameraInfo(projection, size=(int(columns), int(rows)))

    first = 2 if colour else 0
    if left := info(first):
        return left, info(first + 1)
    raise RotavgError(
        f"no calibration: {path} has no line P{first} or P_rect_0{first}, and is not named .yaml"
    )


class _Yaml:
    def __init__(self, path: Path) -> None:
        import yaml

        self.path = path
        # OpenCV begins with %YAML:1.0, which is no YAML.
        lines = ("" if line.startswith("%") else line for _, line in text.lines(path))
        try:
            entries = yaml.load("\n".join(lines), yaml.BaseLoader)  # It makes only text and lists.
        except yaml.YAMLError as error:
            raise RotavgError(f"{path} is not YAML: {' '.join(str(error).split())}") from None
        self.entries: dict[str, Any] = entries if isinstance(entries, dict) else {}

    def numbers(self, name: str, *shape: int) -> np.ndarray:
        """A number, a list, or a matrix whose list is under `data`."""
        if name not in self.entries:
            raise RotavgError(f"no calibration: {self.path} has no {name}")
        entry = self.entries[name]
        fields = np.array(entry.get("data") if isinstance(entry, dict) else entry, object)
        try:
            return np.reshape(text.finite_numbers(list(map(str, fields.ravel()))), shape)
        except RotavgError as error:
            raise RotavgError(f"{self.path}, {name}: {error}") from None
        except ValueError:
            cause = f"expected {np.prod(shape)} numbers, found {fields.size}"
            raise RotavgError(f"{self.path}, {name}: {cause}") from None


def _right_file(left: Path) -> Path | None:
    """right.yaml for left.yaml, and cam1/sensor.yaml for cam0/sensor.yaml."""
    left = left.absolute()
    beside = left.with_name(left.name.replace("left", "right"))
    next_door = left.parent.parent / left.parent.name.replace("cam0", "cam1") / left.name
    return next((path for path in (beside, next_door) if path != left and path.exists()), None)


def _ros(file: _Yaml) -> CameraInfo:
    return CameraInfo(
        K=file.numbers("camera_matrix", 3, 3),
        D=tuple(file.numbers("distortion_coefficients", -1).tolist()),
        R=file.numbers("rectification_matrix", 3, 3),
        P=file.numbers("projection_matrix", 3, 4),
        model=str(file.entries.get("distortion_model", "plumb_bob")),
        size=(int(file.numbers("image_width")), int(file.numbers("image_height"))),
    )


def _euroc(file: _Yaml) -> CameraInfo:
    if (kind := file.entries.get("camera_model", "pinhole")) != "pinhole":
        raise RotavgError(f"{file.path}: the camera_model is {kind!r}, and not pinhole")
    fx, fy, cx, cy = file.numbers("intrinsics", 4)
    columns, rows = file.numbers("resolution", 2)
    model = str(file.entries.get("distortion_model", ""))
    return CameraInfo(
        P=np.zeros((3, 4)),
        K=np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]),
        D=tuple(file.numbers("distortion_coefficients", -1).tolist()),
        model=_EUROC_MODELS.get(model, model),
        size=(int(columns), int(rows)),
    )


def _euroc_pair(left_file: _Yaml, right_file: _Yaml) -> Pair:
    """EuRoC says where each camera is on the body, from which R and P follow."""
    from rotavg_ros.formats.images.opencv import cv2

    left, right = _euroc(left_file), _euroc(right_file)
    body_T_left, body_T_right = (file.numbers("T_BS", 4, 4) for file in (left_file, right_file))
    # A fisheye sees more than a pinhole can, so its view is not widened.
    left_D, right_D = (
        np.array(info.D) if info.model == "plumb_bob" else np.zeros(4) for info in (left, right)
    )
    try:
        right_T_left = np.linalg.solve(body_T_right, body_T_left)
        turn, shift = right_T_left[:3, :3].copy(), right_T_left[:3, 3:].copy()
        left_R, right_R, left_P, right_P, *_ = cv2.stereoRectify(
            left.K, left_D, right.K, right_D, left.size, turn, shift, alpha=0
        )
    except (np.linalg.LinAlgError, cv2.error):
        raise RotavgError(
            f"no calibration: {left_file.path} and {right_file.path} do not make a pair"
        ) from None
    return replace(left, R=left_R, P=left_P), replace(right, R=right_R, P=right_P)
