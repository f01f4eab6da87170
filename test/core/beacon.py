from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.model.factors import SensorFactors, StateJacobian


@dataclass(frozen=True, eq=False)
class BeaconRanges(SensorFactors):
    """Distances from keyframes to beacons, whose places are only roughly known."""

    beacons: np.ndarray  # (m,): which one each range goes to
    ranges: np.ndarray  # (m,), in metres
    sigma: float
    rough_places: np.ndarray  # (beacons, 3)

    def first_states(self, poses):
        return {"beacon": self.rough_places}

    def residuals(self, estimate):
        return self.ranges[:, None] - np.linalg.norm(self._offsets(estimate), axis=1, keepdims=True)

    def jacobians(self, estimate):
        jacobians = np.zeros((len(self), 1, 1, 6))
        jacobians[:, 0, 0, 3:] = self._directions(estimate)  # A turn changes no range.
        return jacobians

    def state_jacobians(self, estimate):
        return [StateJacobian("beacon", self.beacons, -self._directions(estimate)[:, None])]

    def whitening(self):
        return np.full((len(self), 1, 1), 1 / self.sigma)

    def _offsets(self, estimate):
        return estimate.poses.t.T[self.keyframes[:, 0]] - estimate.states["beacon"][self.beacons]

    def _directions(self, estimate):
        offsets = self._offsets(estimate)
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
