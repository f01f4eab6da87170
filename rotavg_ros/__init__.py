"""A robust pose-graph back-end. The names below are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rotavg_ros.core.backend import Backend
    from rotavg_ros.core.config import Config
    from rotavg_ros.core.errors import RotavgError
    from rotavg_ros.core.localization.localizer import Localizer
    from rotavg_ros.core.measurements.edge import Edge
    from rotavg_ros.core.measurements.prior import Prior
    from rotavg_ros.core.results import Misfits, Pose, Status, Trajectory, Verdicts

__all__ = [
    "Backend",
    "Config",
    "Edge",
    "Localizer",
    "Misfits",
    "Pose",
    "Prior",
    "RotavgError",
    "Status",
    "Trajectory",
    "Verdicts",
]


def __getattr__(name: str) -> Any:
    """The engine loads on first use, so that a node can catch Ctrl-C before SciPy has loaded."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module("rotavg_ros.core.backend"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
