"""The full solve for one camera. The noise model goes by lengths, so it needs the units first."""

import numpy as np

from rotavg_ros.core.absolute.length_scale import log_units_from_fixes
from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.full_solve import Measurements, SolvedDrive, full_solve
from rotavg_ros.core.model.unit_drift import LOG_UNIT

_MOST_SOLVES = 3  # The second one nearly always settles.
_SETTLED = 0.3  # A smaller change of any unit's logarithm hardly bears on the noise model.


def monocular_solve(
    measurements: Measurements, config: Config, required_log_odds: float, rng: np.random.Generator
) -> SolvedDrive:
    count, edges = measurements.keyframe_count, measurements.edges
    log_units = np.zeros(count)
    if measurements.world:
        odometry = Forest.spanning(count, edges.i, edges.j, (edges.j - edges.i).astype(float))
        log_units = log_units_from_fixes(
            odometry.compose(*edges.i_T_j), odometry.root, measurements.world.priors
        )
    for _ in range(_MOST_SOLVES):
        in_units = measurements._replace(
            edges=edges.in_units(np.exp(log_units[edges.parents])), log_units=log_units
        )
        solved = full_solve(in_units, config, required_log_odds, rng)
        change = solved.estimate.states[LOG_UNIT][:, 0]
        if np.abs(change).max() < _SETTLED:
            break
        log_units = log_units + change
    return solved
