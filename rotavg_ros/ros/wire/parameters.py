"""ROS parameters, derived from the settings' declarations and checked by them."""

from array import array
from collections.abc import Iterable
from dataclasses import Field, fields, replace
from difflib import get_close_matches
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node


def declare(node: Node, group: Any, read_only: bool = False) -> Any:
    values = {}
    for field in fields(group):
        # The settings check types themselves, and take `gate:=4` for 4.0.
        descriptor = ParameterDescriptor(
            description=field.metadata["description"],
            additional_constraints=_constraints(field),
            read_only=read_only,
            dynamic_typing=True,
        )
        default = list(field.default) if isinstance(field.default, tuple) else field.default
        values[field.name] = _plain(node.declare_parameter(field.name, default, descriptor).value)
    return group(**values)


def warn_of_unknown(node: Node, groups: Iterable[Any]) -> None:
    """Once all are declared. `groups` has the settings of all nodes that may share its file."""
    known = [*node.get_parameters_by_prefix(""), *(f.name for g in groups for f in fields(g))]
    # rclpy has no public way to these, short of declaring them.
    given = (name for name in node._parameter_overrides if not name.startswith("qos_overrides."))
    for name in sorted(set(given).difference(known)):
        guess = "".join(f"; is it {close}?" for close in get_close_matches(name, known, 1))
        node.get_logger().warning(f"the parameter {name!r} is unknown, and is ignored{guess}")


def _plain(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | array) else value


def _constraints(field: Field[Any]) -> str:
    if field.metadata["bounds"]:
        return "From {} to {}".format(*field.metadata["bounds"])
    return " | ".join(field.metadata["choices"] or ())


def changed(settings: Any, values: dict[str, Any]) -> Any:
    return replace(
        settings, **{f.name: _plain(values[f.name]) for f in fields(settings) if f.name in values}
    )
