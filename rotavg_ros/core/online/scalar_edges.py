"""One edge's prediction and noise in plain floats. Variances are six, rotation first."""

import numpy as np

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.edge_table import is_placeholder
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.online.scalar_poses import NO_TRANSLATION, ScalarPose, compose, inverse

UNMEASURED = 1e30  # m^2, as a variance


class ScalarNoise:
    """The diagonal of the noise model of `edges`, at these `levels`."""

    def __init__(self, edges: ModelledEdges, levels: np.ndarray) -> None:
        stated = np.where(edges.stated_levels, edges.stated_levels, np.inf)
        self.typical = _by_kind_and_axis(by_part(levels) * edges.motion.usual_sigmas)
        self._times_stated = _by_kind_and_axis(by_part(levels) / stated)

    def variances(self, edge: Edge, kind: int) -> list[float]:
        variances = self.typical[kind]
        if edge.covariance is not None and not is_placeholder(edge.covariance):
            stated = edge.covariance.diagonal().tolist()
            pairs = zip(stated[3:] + stated[:3], self._times_stated[kind], strict=True)
            variances = [variance * multiplier for variance, multiplier in pairs]
        return variances if edge.translation else variances[:3] + [UNMEASURED] * 3


def _by_kind_and_axis(sigmas: np.ndarray) -> list[list[float]]:
    """The squares of `sigmas`, which are by part and kind."""
    return np.repeat(sigmas.T**2, 3, axis=1).tolist()


def predicted(edge: Edge, start: ScalarPose, forward: bool) -> ScalarPose:
    """Where the edge puts its other end."""
    motion = edge.quat_xyzw + (edge.translation or NO_TRANSLATION)
    return compose(start, motion if forward else inverse(motion))
