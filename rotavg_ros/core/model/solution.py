"""What the solvers work on, and what they hand on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import LOOP, TRANSLATION, EdgeTable
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import HELD_FIXED, NO_CALIBRATION
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.receiver_bias import ReceiverBias


class Estimate(NamedTuple):
    """All the unknowns, as they stand."""

    poses: Poses
    levels: np.ndarray  # (7,): of the edges' noise
    calibration_prior: np.ndarray = HELD_FIXED  # (7, 7)
    calibration: np.ndarray = NO_CALIBRATION  # (7,)
    states: Mapping[str, np.ndarray] = {}  # sensors' own unknowns, by name; never changed in place


class LearnedModel(NamedTuple):
    """What a full solve has learned of the front-end. Covariances are computed under it."""

    motion: MotionStatistics
    levels: np.ndarray
    calibration_prior: np.ndarray
    guess_sigmas: np.ndarray  # (2, m): as in `EdgeTable`; not zero for the wrong steps

    @property
    def live_levels(self) -> np.ndarray:
        """For new edges in the fast update, which has no states for one camera's unit."""
        levels = self.levels.copy()
        if self.motion.log_units is not None:
            by_unit = hyper.UNSOLVED_UNIT / hyper.USUAL_STEPS[:LOOP]
            by_part(levels)[TRANSLATION, :LOOP] += by_unit
        return levels


class WorldAlignment(NamedTuple):
    """How the map stands to its priors, and their verdicts."""

    levels: np.ndarray  # (2, 2): for `PriorTable.at_levels`
    free_motions: np.ndarray  # (6, 6): projects onto the motions of the whole map that they allow
    last_free_motions: np.ndarray  # the same for the last component alone
    length_correction: float = 1.0  # multiplies every edge's length
    biases: tuple[ReceiverBias | None, ...] = (None, None)  # of each of `PriorTable.receivers`
    in_false_run: np.ndarray = np.zeros(0, bool)  # for each prior
    weights: np.ndarray = np.zeros(0)  # zero for a prior that is not accepted
    probabilities: np.ndarray = np.zeros(0)

    def biased(self, priors: PriorTable) -> list[tuple[np.ndarray, ReceiverBias]]:
        """Each receiver that has a bias and some of the `priors`, with their rows."""
        pairs = zip(priors.receivers, self.biases, strict=True) if any(self.biases) else ()
        return [(rows, bias) for rows, bias in pairs if bias and len(rows)]


NOT_ALIGNED = WorldAlignment(np.ones((2, 2)), np.eye(6), np.eye(6))


@dataclass(frozen=True, eq=False)
class Solution:
    """What every method gives: poses and the edges' verdicts; and what it learned besides."""

    poses: Poses
    weights: np.ndarray  # zero for an edge that is not accepted
    probabilities: np.ndarray  # that each edge is true
    iterations: int = 0  # of IRLS
    sigmas: dict[str, np.ndarray] = field(default_factory=dict)  # by kind of edge: rad and m
    noise_over_stated: dict[str, float] = field(default_factory=dict)  # as in `Status`
    # For the first edges: with how many, itself included, each was judged as one. Zero for a step.
    revisit_sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))
    calibration: np.ndarray = field(default_factory=NO_CALIBRATION.copy)  # for new odometry
    states: Mapping[str, np.ndarray] = field(default_factory=dict)
    sensors_used: int = 0  # how many sets of factors, besides edges and priors
    model: LearnedModel | None = None
    alignment: WorldAlignment | None = None  # With it, the poses stand in the priors' frame.
    units: np.ndarray | None = None  # (n,): for one camera, the length of each keyframe's unit
    unit_trend: float = 0.0  # by how much its logarithm grows with each keyframe
    lengths_drift: bool = False  # as in `Status`
    fallback: str | None = None  # as in `Status`

    @property
    def edge_count(self) -> int:
        """How many edges it has seen."""
        return len(self.weights)

    @property
    def prior_count(self) -> int:
        return len(self.alignment.weights) if self.alignment else 0

    @property
    def step_length(self) -> float:
        """In metres. The `calibration` goes with it."""
        return self.model.motion.step_length if self.model else 1.0

    @property
    def length_correction(self) -> float:
        return self.alignment.length_correction if self.alignment else 1.0

    def units_of(self, keyframes: np.ndarray | int) -> np.ndarray:
        """After the last solved keyframe, the unit follows its trend."""
        assert self.units is not None
        solved = np.minimum(keyframes, len(self.units) - 1)
        growth = np.clip(self.unit_trend * (keyframes - solved), -hyper.NEW_UNIT, hyper.NEW_UNIT)
        return self.units[solved] * np.exp(growth)

    def in_one_unit(self, edges: EdgeTable) -> EdgeTable:
        """For edges as they were sent."""
        return edges if self.units is None else edges.in_units(self.units_of(edges.parents))

    def with_true_lengths(self, edges: EdgeTable) -> EdgeTable:
        return self.in_one_unit(edges).with_lengths_times(self.length_correction)
