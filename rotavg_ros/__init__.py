"""A robust pose-graph back-end. The names below are the whole public Python API."""

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Misfits, Pose, Status, Trajectory, Verdicts

__all__ = [
    "Backend",
    "Config",
    "Edge",
    "Misfits",
    "Pose",
    "Prior",
    "RotavgError",
    "Status",
    "Trajectory",
    "Verdicts",
]
