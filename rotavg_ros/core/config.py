"""The engine's settings, declared once: ROS parameters and command-line flags derive from them."""

import math
from collections.abc import Iterable
from dataclasses import Field, dataclass, field, fields
from typing import Any

from rotavg_ros.core.errors import RotavgError


def setting(
    default: Any,
    description: str,
    *,
    choices: tuple[str, ...] | None = None,
    bounds: tuple[float, float] | None = None,
) -> Any:
    """Declare a dataclass field with its description and its valid values."""
    metadata = {"description": description, "choices": choices, "bounds": bounds}
    return field(default=default, metadata=metadata)


def check_settings(settings: Any) -> None:
    """Raise for the first `setting` field of a dataclass whose value is not valid."""
    for declared in fields(settings):
        _check(declared, getattr(settings, declared.name))


def _check(declared: Field[Any], value: Any) -> None:
    kind = type(declared.default)
    if kind is tuple:
        numbers = isinstance(value, Iterable) and all(isinstance(v, int | float) for v in value)
        if not (numbers and len(value) == 3 and all(map(math.isfinite, value))):
            raise RotavgError(f"{declared.name} must be three numbers, not {value!r}")
        return
    allowed = (int, float) if kind is float else kind
    if not isinstance(value, allowed) or (isinstance(value, bool) and kind is not bool):
        raise RotavgError(f"{declared.name} must be of type {kind.__name__}, not {value!r}")
    choices, bounds = declared.metadata["choices"], declared.metadata["bounds"]
    if choices and value not in choices:
        raise RotavgError(f"{declared.name} must be one of {', '.join(choices)}, not {value!r}")
    if bounds and not bounds[0] <= value <= bounds[1]:
        raise RotavgError(
            f"{declared.name} must be between {bounds[0]} and {bounds[1]}, not {value!r}"
        )


@dataclass(frozen=True, kw_only=True)
class Config:
    """How a `Backend` solves. The defaults are meant for every graph."""

    method: str = setting(
        "robust",
        "robust: the whole pipeline. paper: only Li and Ling's filter and IRLS, then positions.",
        choices=("robust", "paper"),
    )
    cost: str = setting(
        "exp",
        "The IRLS cost. exp is the paper's x*exp(x/k); geman_mcclure is redescending.",
        choices=("exp", "l2", "l1", "l_half", "huber", "geman_mcclure"),
    )
    filter: str = setting(
        "cycles",
        "What weighs the edges before IRLS. Anything but cycles needs the paper method.",
        choices=("none", "ransac", "cycles", "both"),
    )
    epsilon_deg: float = setting(
        3.0,
        "Paper method: the error up to which a triangle counts as consistent, in degrees.",
        bounds=(0.001, 180.0),
    )
    gate: float = setting(
        5.0,
        "Robust method: about how many sigmas a cycle may be off. Less is stricter. It is no hard "
        "limit: verdicts go by odds, and loops that agree are judged as one.",
        bounds=(2.0, 100.0),
    )
    refine: bool = setting(
        True, "Robust method: refine orientations and positions jointly when optimising."
    )
    calibrate: bool = setting(
        True, "Let the refinement remove the systematic drift and turn scale that the loops show."
    )
    monocular: bool = setting(
        False,
        "Robust method: the unit of length drifts, as one camera's does. An edge is in its "
        "parent's unit.",
    )
    planar: bool = setting(False, "Keep the robot exactly on level ground, whatever is measured.")
    seed: int = setting(0, "Seed of all sampling, so that runs repeat.", bounds=(0, 2**31 - 1))
    max_keyframes: int = setting(
        1_000_000, "Edges that would add keyframes beyond this are refused.", bounds=(2, 2**31 - 1)
    )
    max_edges: int = setting(
        5_000_000, "Edges beyond this count are refused.", bounds=(1, 2**31 - 1)
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if self.filter != "cycles" and self.method != "paper":
            raise RotavgError(f"filter {self.filter!r} needs method 'paper'")
        if self.monocular and not (self.method == "robust" and self.refine):
            raise RotavgError("monocular needs method 'robust', and refine")


# For a graph that was accepted once: it is taken whole, even if a limit has been lowered since.
UNLIMITED = Config(max_keyframes=2**31 - 1, max_edges=2**31 - 1)


def may_calibrate(config: Config) -> bool:
    """Only the refinement can."""
    return config.refine and config.calibrate
