"""A few lines on a solved map, for someone who has no ground truth."""

import math
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.reasons.figures import degrees, metres, offset, rounded
from rotavg_ros.core.results import Status, poses_of
from rotavg_ros.display.scene import OWN_UNIT, Scene

_FAR_OFF = 3.0  # times the stated sigmas; an honest front-end's are within a factor of two
_FEW = 5  # loops or priors, of which most may well be false by chance


class Summary(NamedTuple):
    facts: list[str]
    suspicions: list[str]


def summary(status: Status, scene: Scene | None) -> Summary:
    """Without the `scene`, it cannot say how far the map has moved."""
    others = status.edges_rejected - status.loops_rejected
    facts = [
        f"loops: {status.loops_accepted} accepted, {status.loops_rejected} rejected; "
        f"other edges: {others} rejected"
    ]
    if status.priors:
        facts.append(
            f"priors: {status.priors_accepted} accepted, {status.priors_rejected} rejected"
        )
    facts += _learned(status)
    if scene and (moved := _moved(scene)):
        facts.append(moved)
    return Summary(facts, _suspicions(status))


def _learned(status: Status) -> list[str]:
    facts = []
    noises = [
        f"{kind} {offset(status.sigma_m.get(kind, 0), sigma)}"
        for kind, sigma in status.sigma_deg.items()
    ]
    if noises:
        facts.append(f"noise learned, for each axis of an edge: {'; '.join(noises)}")
    if status.drift_deg_per_m:
        drift = ", ".join(f"{value:.4f}" for value in status.drift_deg_per_m)
        facts.append(f"odometry drift removed, about x, y, z: {drift} deg/m")
    if status.length_scale:
        facts.append(f"all lengths divided by {status.length_scale:.4f}")
    if status.turn_scale:
        facts.append(f"odometry turns divided by {status.turn_scale:.3f}")
    return facts


def _moved(scene: Scene) -> str:
    if scene.is_view_graph:  # It has no odometry.
        return ""
    before, after = poses_of(scene.uncorrected), poses_of(scene.poses)
    turn = math.degrees(so3.angle(so3.multiply(after.R, so3.conjugate(before.R))).max())
    shift = float(np.linalg.norm(after.t - before.t, axis=0).max())
    if turn < 1e-3 and shift < 1e-5:
        return "the map is the odometry: nothing has corrected it"
    if not scene.has_positions:
        return f"the map has turned from the odometry by up to {degrees(turn)}"
    length = f"{rounded(shift)} of its own units" if scene.unit[0] == OWN_UNIT else metres(shift)
    return f"the map has moved from the odometry by up to {length} and {degrees(turn)}"


def _suspicions(status: Status) -> list[str]:
    found = []
    if status.components > 1:
        found.append(f"the graph has {status.components} parts that no edge joins")
    if status.loops_rejected > max(status.loops_accepted, _FEW):
        found.append(
            "most loops are rejected. That is right for a careless detector; otherwise check the "
            "loops' direction and axes"
        )
    if status.priors_rejected > max(status.priors_accepted, _FEW):
        found.append("most priors are rejected: check the sensors' mountings and clocks")
    for kind, ratio in status.noise_over_stated.items():
        if not 1 / _FAR_OFF < ratio < _FAR_OFF:
            how = f"{rounded(ratio)} times too small"
            if ratio < 1:
                how = f"{rounded(1 / ratio)} times too large"
            found.append(f"the {kind} edges' stated sigmas seem {how}; the learned ones are used")
    if status.lengths_drift:
        found.append("the loops contradict the odometry's lengths; for one camera, use --monocular")
    return found
