"""What a full solve hands on."""

from dataclasses import dataclass, field

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.model import calibration


@dataclass(frozen=True, eq=False)
class Solution:
    """Poses, the edges' verdicts, and what was learned."""

    poses: Poses
    weights: np.ndarray  # zero for an edge that is not accepted
    chances: np.ndarray  # that each edge is true
    iterations: int = 0
    sigmas: dict[str, np.ndarray] = field(default_factory=dict)  # by kind: rad and m
    terms: np.ndarray = field(default_factory=calibration.NONE.copy)
