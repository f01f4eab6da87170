"""The back-end's parameters, as they stand."""

from collections.abc import Callable

from rcl_interfaces.msg import SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.backend.settings import Tuning, Wiring
from rotavg_ros.ros.settings import GROUPS
from rotavg_ros.ros.wire.parameters import changed, declare, warn_of_unknown


class Parameters:
    """Each group is replaced whole, so any thread may read it."""

    def __init__(self, node: Node, fixed: bool = True) -> None:
        """Unless the wiring is `fixed`, it may change while it is not `in_use`."""
        self.wiring: Wiring = declare(node, Wiring, read_only=fixed)
        self.tuning: Tuning = declare(node, Tuning)
        self.config: Config = declare(node, Config)
        warn_of_unknown(node, GROUPS)
        self.in_use = fixed
        self.switch_mode: Callable[[str], None] | None = None  # It raises if it cannot.
        node.add_on_set_parameters_callback(self._set)

    def _set(self, parameters: list[Parameter]) -> SetParametersResult:
        values = {parameter.name: parameter.value for parameter in parameters}
        try:
            groups = [changed(group, values) for group in (self.wiring, self.tuning, self.config)]
            if self.in_use and groups[0] != self.wiring:
                raise RotavgError("this parameter can be set only while the node is unconfigured")
            if self.switch_mode and groups[1].mode != self.tuning.mode:
                self.switch_mode(groups[1].mode)
            self.wiring, self.tuning, self.config = groups
        except RotavgError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)
