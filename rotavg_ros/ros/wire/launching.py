"""What the launch files share."""

from typing import Any

from rotavg_ros.core.errors import RotavgError


def fail_if_died(event: Any, context: Any) -> None:
    """For a process's `on_exit`. Only an exception gives `ros2 launch` a failing status."""
    if event.returncode and not context.is_shutdown:
        raise RotavgError(f"{event.process_name} ended with status {event.returncode}")
