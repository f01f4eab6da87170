"""How far an edge, or a path of edges, may be off before it counts as wrong.

Variances come as (2, ...) arrays: rotation in rad^2 and translation in m^2, each per axis.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.table import LOOP, ODOMETRY, Edges

# A good front-end, by kind of edge. Tests are never tighter than this; the data can widen them.
_SIGMA_DEG = np.array([0.05, 0.08, 0.2])
_SIGMA_PER_STEP = np.array([0.03, 0.05, 0.12])
_SIGMA_AT_LEAST_M = np.array([0.002, 0.003, 0.04])
# Between these path lengths, in edges, drift grows with the length and not with its root.
_SYSTEMATIC_AFTER, _SYSTEMATIC_UP_TO = 300, 2100
_CHI3_MEDIAN = 0.79  # of a mean square over three axes


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise levels: `usual` and `scale` are (2, kinds); `drift` scales what long paths may add."""

    step: float
    usual: np.ndarray
    scale: np.ndarray = field(default_factory=lambda: np.ones((2, 3)))
    drift: float = 1.0
    least_scale: float = 0.0

    @staticmethod
    def prior(edges: Edges) -> "Noise":
        """The levels before any cycle has been seen."""
        lengths = np.sqrt(so3.squared_norm(edges.i_t_j))[edges.metric & (edges.kinds == ODOMETRY)]
        step = float(np.percentile(lengths, 60)) if len(lengths) else 1.0
        metres = np.maximum(_SIGMA_PER_STEP * step, _SIGMA_AT_LEAST_M)
        return Noise(step, np.array([np.radians(_SIGMA_DEG), metres]) ** 2)

    def usual_variances(self, edges: Edges) -> np.ndarray:
        return self.usual.take(edges.kinds, axis=1)

    def stated_variances(self, edges: Edges) -> np.ndarray:
        """What the sender says, unless that is more confident than a good front-end can be."""
        usual = self.usual_variances(edges)
        return np.minimum(np.maximum(edges.given, usual), 1e8 * usual)

    def variances(self, edges: Edges) -> np.ndarray:
        scaled = self.stated_variances(edges) * self.scale.take(edges.kinds, axis=1)
        return np.maximum(scaled, self.usual_variances(edges))

    def rescaled(self, kinds: list[int], scale: np.ndarray) -> "Noise":
        scales = self.scale.copy()
        scales[:, kinds] = np.maximum(scale, self.least_scale)[:, None]
        return replace(self, scale=scales)

    def widened(self, factor: float) -> "Noise":
        """A worse front-end: odometry rotation by `factor`, the rest by its root.

        Its own covariances are taken at their word, however good its short cycles look.
        """
        usual = self.usual * factor
        usual[0] = np.maximum(usual[0], self.usual[0, ODOMETRY] * factor**2)
        return replace(self, usual=usual, least_scale=1.0)

    def is_credible(self, variances: np.ndarray) -> bool:
        """False for a "noise level" that only a crowd of wrong edges would give."""
        rotation, translation = np.sqrt(np.median(variances, axis=1))
        return bool(rotation < np.radians(25) and translation < max(self.step, 0.5))

    def allowance(self, path_rotation_variance: np.ndarray, step_variance: float) -> np.ndarray:
        """The factor on a path's random-walk variance that covers systematic drift too."""
        steps = np.minimum(path_rotation_variance / step_variance, _SYSTEMATIC_UP_TO)
        return self.drift * (1 + steps / _SYSTEMATIC_AFTER)

    def step_variance(self, edges: Edges) -> float:
        """The rotation variance of a typical odometry edge."""
        variances = self.variances(edges)[0, edges.kinds == ODOMETRY]
        return float(np.median(variances)) if len(variances) else float(self.usual[0, LOOP])


def reach(gate: float, size: np.ndarray | int) -> np.ndarray:
    """How many standard deviations of drift a revisit with this many loops may claim."""
    return gate * np.minimum(0.6 + 0.35 * np.log(size), 1.3)


def lowest_mode(ratios: np.ndarray) -> np.ndarray:
    """The scale of the smallest errors that form a group, from (2, k) squares over variances.

    A median would describe the false edges once they are the majority. This starts among the
    smallest errors and widens for as long as the errors that it takes in ask for it. Zeros stand
    for translations that were not measured.
    """
    scale = np.ones(2)
    inside = ratios[0] <= np.sort(ratios[0])[min(len(ratios[0]) // 20 + 2, len(ratios[0]) - 1)]
    for _ in range(20):
        for row in range(2):
            sample = ratios[row, inside & (ratios[row] > 0)]
            scale[row] = np.median(sample) / _CHI3_MEDIAN if len(sample) else scale[row]
        inside, before = (ratios <= 9 * scale[:, None] + 1e-12).all(axis=0), inside
        if (inside == before).all() or not inside.any():
            break
    return np.maximum(scale, 1e-12)
