"""The noise levels while localising: the map's, or higher if this robot's loops show that.

Each fused loop takes the levels one step up the gradient of its log likelihood. For the part C of
the innovation's covariance S that a level scales, and u = S^-1 e, that is

    d log p / d log level = u' C u - trace(S^-1 C)
"""

import numpy as np

from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.localization.observations import Innovation
from rotavg_ros.core.measurements.edge_table import LOOP, ODOMETRY
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.edge_noise import FIXED, by_part
from rotavg_ros.core.model.modelled_edges import ModelledEdges

_RATE = 0.01  # A level follows within some twenty loops, and scatters by under a fifth.
_MOST_GRADIENT = 15.0  # that of a loop at the edge of the tail; more would let one outlier decide


class LiveLevels:
    """`now` is replaced, never changed in place."""

    def __init__(self, of_map: np.ndarray) -> None:
        self._of_map = self.now = of_map

    def learn(self, innovation: Innovation, loop: ModelledEdges) -> None:
        """All the filter's uncertainty is laid to the steps."""
        weighted = innovation.information @ innovation.error
        surprise = np.outer(weighted, weighted) - innovation.information
        gradients = np.zeros(len(self.now))
        for kind, covariance in (ODOMETRY, innovation.of_filter), (LOOP, innovation.noise):
            by_axis = (surprise * covariance).sum(axis=1) * (loop.level_index[0] < FIXED)
            by_part(gradients)[:, kind] = by_axis @ SPATIAL.parts
        levels = self.now * np.exp(_RATE * np.minimum(gradients, _MOST_GRADIENT))
        self.now = levels.clip(self._of_map, hyper.SLOPPIEST_LOOP * self._of_map)
