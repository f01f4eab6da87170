"""Read poses from any file that holds some."""

from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.graphs import read_file


def read_trajectory(path: str | Path, *, quaternion_order: str | None = None) -> Trajectory:
    """The poses of a TUM, KITTI, CSV or Bundler file, or the vertices of a graph."""
    return poses_of(read_file(path, quaternion_order=quaternion_order), path)


def poses_of(found: GraphFile, path: str | Path) -> Trajectory:
    if found.vertices is None:
        raise RotavgError(f"{path} holds edges but no poses; `rotavg solve` makes poses of them")
    return found.vertices
