"""One edge's noise in plain floats. Variances are six, rotation first."""

import math

import numpy as np

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.edge_table import LOOP, NO_MOTION, is_placeholder
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.modelled_edges import ModelledEdges

UNMEASURED = 1e30  # m^2, as a variance


class ScalarNoise:
    """The diagonal of the noise model of `edges`, at these `levels`."""

    def __init__(self, edges: ModelledEdges, levels: np.ndarray) -> None:
        stated = np.where(edges.stated_levels, edges.stated_levels, np.inf)
        self.typical = _by_kind_and_axis(by_part(levels) * edges.motion.usual_sigmas)
        self._of_place = np.repeat(edges.motion.place_sigmas**2, 3).tolist()
        self._times_stated = _by_kind_and_axis(by_part(levels) / stated)

    def variances(self, edge: Edge, kind: int, unit: float = 1.0) -> list[float]:
        is_place_match = kind == LOOP and _says_no_motion(edge)
        variances = self.typical[kind]
        if is_place_match and self._of_place[0]:
            variances = self._of_place
        if edge.covariance is not None and not is_placeholder(edge.covariance):
            stated = edge.covariance.diagonal().tolist()
            variances = stated[3:] + [variance * unit * unit for variance in stated[:3]]
            if not is_place_match:
                pairs = zip(variances, self._times_stated[kind], strict=True)
                variances = [variance * multiplier for variance, multiplier in pairs]
        return variances if edge.translation else variances[:3] + [UNMEASURED] * 3


def _says_no_motion(edge: Edge) -> bool:
    return bool(edge.translation and math.hypot(*edge.translation, *edge.quat_xyzw[:3]) < NO_MOTION)


def _by_kind_and_axis(sigmas: np.ndarray) -> list[list[float]]:
    """The squares of `sigmas`, which are by part and kind."""
    return np.repeat(sigmas.T**2, 3, axis=1).tolist()
