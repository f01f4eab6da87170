"""What the later steps of a full solve share: what is given, and which edges are taken as true."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.cycles.revisits import Revisits
from rotavg_ros.core.cycles.short_cycles import ShortCycleNoise
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.mixture import Mixture
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import WorldAlignment


@dataclass(frozen=True, eq=False)
class Problem:
    tree: OdometryTree
    noise: ShortCycleNoise
    config: Config
    required_log_odds: float  # An edge is accepted above these: zero, or more while a robot drives.
    sensors: tuple[SensorFactors, ...] = ()  # all that is measured besides the edges
    priors: PriorFactors | None = None  # the one of those that rotation averaging can take too
    alignment: WorldAlignment | None = None  # to those

    @property
    def has_bias(self) -> bool:
        return bool(self.alignment and any(self.alignment.biases))

    @property
    def has_only_white_sensors(self) -> bool:
        """False without any."""
        return bool(self.sensors) and not self.has_bias


class Inliers(NamedTuple):
    """The verdicts. Near edges and loops come from different sources, so each have a mixture."""

    revisits: Revisits
    accepted: np.ndarray  # for each revisit
    log_odds: np.ndarray = np.zeros(0)  # likewise, once they have been weighed against each other
    near_mixture: Mixture = Mixture()
    loop_mixture: Mixture = Mixture()

    def rows(self, tree: OdometryTree) -> np.ndarray:
        """Of the tree's edges: all the steps, and then the accepted others."""
        return np.r_[np.arange(tree.step_count), self.revisits.rows_of(self.accepted)]
