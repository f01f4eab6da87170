"""ROS parameters, derived from the settings' declarations and checked by them."""

from dataclasses import Field, fields, replace
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from rotavg_ros.core.config import Config
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.backend.settings import Tuning, Wiring


class Parameters:
    """The settings as they stand. Each group is replaced whole, so any thread may read it."""

    def __init__(self, node: Node) -> None:
        self.wiring: Wiring = _declare(node, Wiring, read_only=True)
        self.tuning: Tuning = _declare(node, Tuning)
        self.config: Config = _declare(node, Config)
        node.add_on_set_parameters_callback(self._set)

    def _set(self, parameters: list[Parameter]) -> SetParametersResult:
        values = {parameter.name: parameter.value for parameter in parameters}
        try:
            self.tuning, self.config = _changed(self.tuning, values), _changed(self.config, values)
        except RotavgError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _declare(node: Node, group: Any, read_only: bool = False) -> Any:
    values = {}
    for field in fields(group):
        # The settings check types themselves, and take `gate:=4` for 4.0.
        descriptor = ParameterDescriptor(
            description=field.metadata["description"],
            additional_constraints=_constraints(field),
            read_only=read_only,
            dynamic_typing=True,
        )
        values[field.name] = node.declare_parameter(field.name, field.default, descriptor).value
    return group(**values)


def _constraints(field: Field[Any]) -> str:
    if field.metadata["bounds"]:
        return "From {} to {}".format(*field.metadata["bounds"])
    return " | ".join(field.metadata["choices"] or ())


def _changed(settings: Any, values: dict[str, Any]) -> Any:
    return replace(
        settings, **{f.name: values[f.name] for f in fields(settings) if f.name in values}
    )
