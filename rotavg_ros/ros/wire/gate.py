"""Callbacks that wait until an event is set."""

import threading
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup


class Gate(MutuallyExclusiveCallbackGroup):
    """While it is shut, the executor passes these by, and their messages wait in DDS."""

    def __init__(self, is_open: threading.Event) -> None:
        super().__init__()
        self._is_open = is_open

    def can_execute(self, entity: Any) -> bool:
        return self._is_open.is_set() and super().can_execute(entity)
