"""The files of the 1DSfM data sets: `EGs.txt`, `cc.txt` and Bundler's reconstructions."""

from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats import text
from rotavg_ros.formats.rotations import is_rotation, is_unit, quats_from_matrices

_EGS_COLUMNS = (11, 14)  # The direction is optional.


def is_egs_row(fields: list[str]) -> bool:
    """Whether a row is `i j Rij`, rather than a time, a pose and a velocity, as VINS writes."""
    if len(fields) not in _EGS_COLUMNS or "." in fields[0].rstrip("0").rstrip("."):
        return False
    values = np.array(text.numbers_or_nan(fields))
    return bool(is_rotation(values[2:11].reshape(1, 3, 3))[0] or not is_unit(values[4:8]))


def read_egs(path: Path) -> list[Edge]:
    """Lines of `i j Rij tij`. Rij is the orientation of j in i; tij has no length, and is left."""
    lines, pairs, rows, width = [], [], [], 0
    self_edges = []
    for number, fields in text.rows(path):
        try:
            width = width or len(fields)
            if len(fields) != width:
                raise RotavgError(f"found {len(fields)} columns, but the first row has {width}")
            i, j = text.identifier(fields[0]), text.identifier(fields[1])
            if i == j:
                self_edges.append(number)
                continue
            rows.append(text.finite_numbers(fields[2:11]))
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
        lines.append(number)
        pairs.append((i, j))
    text.warn_of_self_edges(path, self_edges)
    if not rows:
        return []
    quats = quats_from_matrices(np.reshape(rows, (-1, 3, 3)), path, lines).tolist()
    return [Edge(i, j, quat) for (i, j), quat in zip(pairs, quats, strict=True)]


def read_cameras(path: Path) -> set[int]:
    """`cc.txt`: the cameras to solve for."""
    cameras: set[int] = set()
    for number, fields in text.records(path):
        try:
            cameras.update(map(text.identifier, fields))
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
    if not cameras:
        raise RotavgError(f"{path} lists no camera")
    return cameras


def read_bundler(path: Path) -> Trajectory:
    """The cameras that were reconstructed, in Bundler's own camera axes, as in `EGs.txt`."""
    lines, rows = [], []
    with closing(text.rows(path)) as records:
        number, fields = next(records)
        try:
            count = text.identifier(fields[0])
            if not 0 <= count < 2**31:
                raise RotavgError(f"{count} is not a number of cameras")
            for number, fields in islice(records, 5 * count):
                if len(fields) != 3:
                    raise RotavgError(f"a Bundler camera has 3 numbers a line, not {len(fields)}")
                rows.append(text.finite_numbers(fields))
                lines.append(number)
            if len(rows) < 5 * count:
                raise RotavgError(f"the file ends after {len(rows) // 5} of {count} cameras")
        except RotavgError as error:
            raise text.line_error(path, number, error) from None
    # Each camera is a lens, then R and t that map the world into it. One left out is all zeros.
    cameras = np.reshape(rows, (-1, 5, 3))
    known = np.flatnonzero(cameras[:, 1:4].any(axis=(1, 2)) & (cameras[:, 0, 0] != 0))
    if not len(known):
        raise RotavgError(f"{path} holds no reconstructed camera")
    world_R_camera = cameras[known, 1:4].transpose(0, 2, 1)
    quats = quats_from_matrices(world_R_camera, path, [lines[5 * k + 1] for k in known])
    keys: list[Key] = [int(camera) for camera in known]
    return Trajectory(keys, -np.einsum("nij,nj->ni", world_R_camera, cameras[known, 4]), quats)


def find_reference(scene: Path) -> Path | None:
    found = (scene / "gt_bundle.out", scene / "bundle.out", *sorted(scene.glob("*.out")))
    return next((path for path in found if path.is_file()), None)
