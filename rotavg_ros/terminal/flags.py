"""Flags derived from declared settings, so that each setting is written down once."""

import argparse
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from rotavg_ros.core.config import Config

Settings = TypeVar("Settings")


def add_config_flags(parser: argparse.ArgumentParser, defaults: Config | None = None) -> None:
    add_flags(parser, "solver settings", defaults or Config())


def config_from(args: argparse.Namespace) -> Config:
    return settings_from(args, Config)


def add_flags(parser: argparse.ArgumentParser, title: str, defaults: Any) -> None:
    """A flag for each `setting` field of a dataclass."""
    group = parser.add_argument_group(title)
    for declared in fields(defaults):
        default, choices = getattr(defaults, declared.name), declared.metadata["choices"]
        description = declared.metadata["description"].replace("%", "%%")
        options: dict[str, Any]
        if isinstance(default, bool):
            options = {"action": argparse.BooleanOptionalAction}
        elif isinstance(default, tuple):
            options = {"type": float, "nargs": len(default), "metavar": "N"}
        else:
            options = {
                "type": type(default),
                "choices": choices,
                "metavar": None if choices else "TEXT" if isinstance(default, str) else "N",
            }
        shown = "" if default == "" else " (default: %(default)s)"
        group.add_argument(
            _flag(declared.name), default=default, help=description + shown, **options
        )


def as_flag(name: str, value: object) -> str:
    """What gives a setting that value on another command line."""
    if isinstance(value, bool):
        return _flag(name if value else f"no_{name}")
    return f"{_flag(name)}={value}"


def as_words(name: str, value: object) -> list[str]:
    """As `as_flag`, but also for three numbers."""
    if isinstance(value, list | tuple):  # With an exponent, a negative one would pass for a flag.
        return [_flag(name), *(np.format_float_positional(number, trim="-") for number in value)]
    return [as_flag(name, value)]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def settings_from(args: argparse.Namespace, kind: type[Settings]) -> Settings:
    declared: Any = kind
    return kind(**{field.name: getattr(args, field.name) for field in fields(declared)})
