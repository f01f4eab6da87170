"""What the stages of a full solve pass on."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.noise import Noise


class Reviewed(NamedTuple):
    """Poses from rotation averaging and then positions, with keyframes in the order of time."""

    poses: Poses
    weights: np.ndarray  # zero for a rejected edge
    noise: Noise
    iterations: int
    edges: Edges  # as measured, but with a guess in place of each of the `glitches`
    glitches: np.ndarray = np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Solution:
    """Poses and edge weights, both in arrival order, and what was learned on the way."""

    poses: Poses
    weights: np.ndarray  # zero for a rejected edge
    noise: Noise
    config: Config | None = None  # None unless solved from scratch
    unordered: bool = False
    iterations: int = 0
    drift: np.ndarray | None = None  # rad per metre
    sigmas: dict[str, np.ndarray] = field(default_factory=dict)  # by kind: rad and m
