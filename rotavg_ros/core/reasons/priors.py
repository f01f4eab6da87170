"""The reasons for the priors' verdicts."""

import numpy as np

from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.reasons.edges import NOT_WEIGHED
from rotavg_ros.core.reasons.figures import counted, metres, offset, rounded
from rotavg_ros.core.results import Misfits

NO_KEYFRAME = "waits for its keyframe"
OUT_OF_PLANE = "measures only a height or a tilt, which planar leaves out"


def prior_reasons(
    priors: PriorTable, weights: np.ndarray, in_false_run: np.ndarray, off: Misfits, gate: float
) -> list[str]:
    """For priors that have their keyframes. Only the first have `weights` and `in_false_run`."""
    reasons = [""] * len(weights) + [NOT_WEIGHED] * (len(priors) - len(weights))
    for row in np.flatnonzero((weights == 0) | (off.sigmas[: len(weights)] > gate)):
        how_far = f"{offset(off.metres[row], off.degrees[row])}, or {rounded(off.sigmas[row])}"
        if weights[row]:
            reasons[row] = f"is off by {how_far} sigmas, which is just within a true one's errors"
        else:
            reasons[row] = f"is off by {how_far} sigmas, where a true one is within about 6"

    is_false = np.r_[in_false_run, np.zeros(len(priors), bool)][: len(priors)]
    for rows, what in zip(priors.receivers, ("height", "fix"), strict=True):
        for first, end in np.flatnonzero(np.diff(np.r_[0, is_false[rows], 0])).reshape(-1, 2):
            reason = _of_false_run(priors, rows[max(first - 1, 0) : end], end - first, what, off)
            for row in rows[first:end]:
                reasons[row] = reason
    return reasons


def _of_false_run(priors: PriorTable, rows: np.ndarray, count: int, what: str, off: Misfits) -> str:
    """The last `count` of the `rows` are the run. A true one comes before them, if there is any."""
    which = f"one of {counted(count, what)}" if count > 1 else f"a lone {what}"
    if len(rows) > 1 and not np.ptp(priors.position[rows], axis=0).any():
        farthest = metres(off.metres[rows[-count:]].max())
        return f"is {which} stuck at one position, while the robot moves {farthest} away"
    first, last = off.metres[rows[[-count, -1]]]
    # A run that slides away has its jump at the end.
    is_after = len(rows) > count and first > last / 2
    when, jump = ("after", first) if is_after else ("before", last)
    return f"is {which} {when} a jump of {metres(jump)} that the odometry did not make"
