"""Write a result in the format that its file name asks for."""

from collections.abc import Sequence
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.atomic import check_writable, write_lines
from rotavg_ros.formats.g2o import g2o_lines
from rotavg_ros.formats.pose_tables import kitti_lines, tum_lines


def check_output_path(path: str | Path) -> None:
    """Raise now if `write_result` would refuse this path."""
    if Path(path).suffix.lower() not in (".g2o", ".tum", ".txt"):
        raise RotavgError(f"cannot tell the format of {path}: end it in .g2o, .tum or .txt (KITTI)")
    check_writable(path)


def write_result(path: str | Path, trajectory: Trajectory, edges: Sequence[Edge] = ()) -> None:
    """Write atomically. Only g2o has room for the edges."""
    check_output_path(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".g2o":
        write_lines(path, g2o_lines(trajectory, edges))
    else:
        write_lines(path, tum_lines(trajectory) if suffix == ".tum" else kitti_lines(trajectory))
