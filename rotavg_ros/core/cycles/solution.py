"""What a full solve hands on."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.ground import Ground
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.model import calibration
from rotavg_ros.core.model.sender import Sender


class Model(NamedTuple):
    """What was learned of a drive's noise."""

    sender: Sender
    sigmas: np.ndarray
    spreads: np.ndarray
    doubt: np.ndarray  # (2, m), as in `Edges`


@dataclass(frozen=True, eq=False)
class Solution:
    """Poses, the edges' verdicts, and what was learned."""

    poses: Poses
    weights: np.ndarray  # zero for an edge that is not accepted
    chances: np.ndarray  # that each edge is true
    iterations: int = 0
    sigmas: dict[str, np.ndarray] = field(default_factory=dict)  # by kind: rad and m
    terms: np.ndarray = field(default_factory=calibration.NONE.copy)
    model: Model | None = None
    ground: Ground | None = None  # With it, the poses stand in the priors' frame.
    fallback: str | None = None  # as in `Status`

    @property
    def step(self) -> float:
        """The length of a typical step, which the calibration's `terms` go with."""
        return self.model.sender.step if self.model else 1.0

    @property
    def stretch(self) -> float:
        return self.ground.stretch if self.ground else 1.0
