"""Whether the loops contradict the odometry's lengths, as one camera's do.

From one loop of a revisit to the next, the robot goes the same way twice. In a drifting unit, the
two come out in a steady ratio that is not one.
"""

import numpy as np
from scipy.ndimage import median

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.cycles.odometry_tree import OdometryTree
from rotavg_ros.core.model import hyperparameters as hyper

_CLEAR_RATIO = np.log(1.2)  # No metric odometry is so far off.
_SAME_HEADING = 0.5  # rad; a loop that misses the odometry's rotation by more may be a look-alike
_FEWEST_PAIRS = 3  # on one stretch of the way, for a median to mean anything


def lengths_drift(tree: OdometryTree, pairs: np.ndarray) -> bool:
    """Whether most stretches say so. `pairs`, (2, k), are the rows of neighbouring loops."""
    poses, loops = tree.odometry.poses, tree.edges.table[pairs.ravel()]
    newer = poses.t[:, loops.j].reshape(3, 2, -1)
    older = poses.take(loops.i).apply(loops.i_t_j).reshape(3, 2, -1)
    ways = np.linalg.norm(np.diff([older, newer], axis=2)[:, :, 0], axis=1)
    counts = so3.squared_norm(loops.rotation_residuals(poses.R)) < _SAME_HEADING**2
    counts &= loops.has_translation
    usable = counts.reshape(2, -1).all(axis=0) & (ways > 0).all(axis=0)
    usable &= ways.max(axis=0) > tree.motion.step_length / 2
    if not usable.any():
        return False
    log_ratios = np.log(ways[1, usable] / ways[0, usable])
    stretches = loops.j[: len(usable)][usable] // hyper.REVISIT_KEYFRAMES
    _, stretch_of, sizes = np.unique(stretches, return_inverse=True, return_counts=True)
    every = np.arange(len(sizes))
    medians = median(log_ratios, stretch_of, every)
    scatters = median(np.abs(log_ratios - medians[stretch_of]), stretch_of, every)
    are_clear = np.abs(medians) > np.maximum(_CLEAR_RATIO, hyper.STANDS_OUT * scatters)
    counted = sizes >= _FEWEST_PAIRS
    return bool(2 * np.count_nonzero(are_clear & counted) > np.count_nonzero(counted))
