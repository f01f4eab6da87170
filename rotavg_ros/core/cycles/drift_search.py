"""Ask whether strong systematic drift explains revisits that look false without it."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.cycles.consensus import HORIZON
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.cycles.revisits import AGREE_SIGMAS, Revisits, mostly
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.model.calibration import corrected, turn_per_drift
from rotavg_ros.core.model.noise import Noise

_TRIES = 3
_WIDE_PRIOR = np.radians(0.02)  # per metre
_STRONGEST = np.radians(0.1)


def search_drift(
    cycles: Cycles, revisits: Revisits, chosen: np.ndarray, noise: Noise
) -> np.ndarray | None:
    """A drift under which a rejected revisit fits, and more loops fit than were chosen.

    Three unknowns leave half of a revisit's pose to check, against the random walk alone.
    """
    edges, forest, (leaders, size, _) = cycles.edges, cycles.forest, revisits
    variances, errors = noise.variances(edges), cycles.against_tree(leaders)
    usable = edges.metric[leaders] & ~forest.holds(len(edges))[leaders]
    usable &= (edges.j - edges.i)[leaders] <= HORIZON
    ranked = np.lexsort((errors.sigmas(), -size))
    anchors = ranked[(chosen & usable)[ranked]][:10]
    worthy = ~chosen & usable & (size >= size[anchors].max(initial=0) / 5)
    best, most = None, size[anchors].sum()
    for candidate in ranked[worthy[ranked]][:_TRIES]:
        rows = np.append(anchors, candidate)
        sigmas = np.sqrt(errors.own + errors.path)[:, rows]
        drift = _fit(edges, forest, edges[leaders[rows]], sigmas)
        if drift is None:
            continue
        after = Cycles(corrected(edges, drift), forest, variances).against_tree(leaders)
        fits = after.sigmas() <= AGREE_SIGMAS
        lucky = mostly(~fits & usable, revisits.bands(edges))[candidate] and fits[rows].sum() < 3
        if fits[candidate] and not lucky and size[rows[fits[rows]]].sum() > most:
            best, most = drift, size[rows[fits[rows]]].sum()
            if fits[worthy].all():
                break
    return best


def _fit(edges: Edges, forest: Forest, loops: Edges, sigmas: np.ndarray) -> np.ndarray | None:
    """Gauss-Newton on the drift alone, so that the tree closes the loops."""
    drift, whiten = np.zeros(3), 1 / np.repeat(sigmas, 3, axis=0).T
    for _ in range(8):
        poses = forest.compose(corrected(edges, drift).i_R_j, edges.i_t_j)
        turns = turn_per_drift(poses, edges)
        sums = np.cumsum([turns, so3.skew(poses.t) @ turns], axis=1)
        turn, moment = sums[:, loops.j] - sums[:, loops.i]
        jacobian = np.concatenate([turn, moment - so3.skew(poses.t[:, loops.j]) @ turn], axis=1)
        residuals = np.r_[loops.rotation_residuals(poses.R), loops.translation_residuals(poses)].T
        matrix = np.r_[(jacobian * whiten[..., None]).reshape(-1, 3), np.eye(3) / _WIDE_PRIOR]
        target = np.r_[(residuals * whiten).ravel(), drift / _WIDE_PRIOR]
        step = np.linalg.lstsq(matrix, -target, rcond=None)[0]
        drift = drift + step
        if np.linalg.norm(drift) > _STRONGEST:
            return None
        if np.linalg.norm(matrix @ step) < 0.5:
            break
    return drift
