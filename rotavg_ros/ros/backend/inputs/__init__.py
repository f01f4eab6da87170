"""What the node takes in. Each value of the parameter `input` names a module with a `connect`."""

from importlib import import_module
from types import ModuleType

from rotavg_ros.core.errors import RotavgError


def load(name: str) -> ModuleType:
    """Import an adapter only when it is chosen: it needs its stack's message package."""
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        raise RotavgError(
            f"input {name!r} needs the package {error.name}: source the workspace that has it"
        ) from None
