"""The back-end as a managed node, with the same name, topics and parameters."""

import threading
from contextlib import ExitStack
from typing import Any

from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.backend.parameters import Parameters
from rotavg_ros.ros.backend.wiring import wire
from rotavg_ros.ros.wire.health import Health

_SUCCESS = TransitionCallbackReturn.SUCCESS


class ManagedNode(LifecycleNode):
    def __init__(self, autostart: bool) -> None:
        super().__init__("rotavg")
        self.health, self._settings = Health(self.get_logger()), Parameters(self, fixed=False)
        self._active, self._parts, self._failure = threading.Event(), ExitStack(), ""
        if autostart:
            if self.trigger_configure() != _SUCCESS:
                raise RotavgError(self._failure)
            self.trigger_activate()

    def on_configure(self, state: Any) -> Any:
        try:
            self._parts = wire(self, self._settings, self.health, self._active)
        except RotavgError as error:
            self._failure = f"cannot configure: {error}"
            self.get_logger().error(self._failure)
            return TransitionCallbackReturn.FAILURE
        self._settings.in_use = True
        return _SUCCESS

    def on_activate(self, state: Any) -> Any:
        self._active.set()
        return _SUCCESS

    def on_deactivate(self, state: Any) -> Any:
        self._active.clear()
        return _SUCCESS

    def on_cleanup(self, state: Any) -> Any:
        try:
            self.close()
        except RotavgError as error:
            self.get_logger().error(str(error))
        return _SUCCESS

    on_shutdown = on_error = on_cleanup

    def close(self) -> None:
        self._active.clear()
        self._settings.in_use = False
        self._parts.close()
