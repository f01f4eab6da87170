"""What a localiser has seen lately, under the names by which a `Backend` hands out its results."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.config import Config
from rotavg_ros.core.localization.hypotheses import Hypotheses
from rotavg_ros.core.localization.tracking import Tracking
from rotavg_ros.core.localization.window import NAMELESS, Keyframe, Received
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.reasons.figures import offset, rounded
from rotavg_ros.core.results import Misfits, Status, Trajectory, Verdicts


class _Row(NamedTuple):
    measurement: Edge | Prior
    kind: str
    weight: float = 1.0
    probability: float = 1.0
    metres: float = 0.0
    degrees: float = 0.0
    sigmas: float = 0.0
    reason: str = ""


@dataclass(frozen=True, eq=False)
class Recent:
    """Edges and priors are those of the recent keyframes, with their misfits as they came.

    The trajectory and the status count the map's too.
    """

    config: Config
    _trajectory: Trajectory
    _map_status: Status
    _edges: list[_Row]
    _priors: list[_Row]

    @staticmethod
    def of(tracking: Tracking, of_map: Trajectory, status: Status, config: Config) -> "Recent":
        hypotheses, keyframes = tracking.hypotheses, tracking.window.keyframes
        edges, priors = [], []
        for keyframe in keyframes:
            if keyframe.step and keyframe is not keyframes[0]:
                edges.append(_Row(keyframe.step, "odometry"))
            edges += [_judged(loop, "loop", hypotheses) for loop in keyframe.loops]
            priors += [_judged(p, p.measurement.kind, hypotheses) for p in keyframe.priors]
        new = [k for k in keyframes if k.key != NAMELESS and not tracking.is_of_map(k)]
        trajectory = _followed_by(of_map, new, hypotheses.leader.is_lost)
        return Recent(config, trajectory, status, edges, priors)

    def trajectory(self) -> Trajectory:
        return self._trajectory

    def edges(self) -> list[Edge]:
        return [row.measurement for row in self._edges if isinstance(row.measurement, Edge)]

    def priors(self) -> list[Prior]:
        return [row.measurement for row in self._priors if isinstance(row.measurement, Prior)]

    def overrules(self) -> dict[Edge, str]:
        return {}

    def verdicts(self) -> Verdicts:
        return _verdicts(self._edges)

    def prior_verdicts(self) -> Verdicts:
        return _verdicts(self._priors)

    def misfits(self) -> Misfits:
        return _misfits(self._edges)

    def prior_misfits(self) -> Misfits:
        return _misfits(self._priors)

    def reasons(self) -> list[str]:
        return [row.reason for row in self._edges]

    def prior_reasons(self) -> list[str]:
        return [row.reason for row in self._priors]

    def status(self) -> Status:
        of_map, edges, priors = self._map_status, self.verdicts(), self.prior_verdicts()
        rejected = int(edges.rejected.sum())
        return replace(
            of_map,
            keyframes=len(self._trajectory),
            edges=of_map.edges + len(self._edges),
            loops_accepted=of_map.loops_accepted + int(edges.accepted[edges.kinds == "loop"].sum()),
            loops_rejected=of_map.loops_rejected + rejected,
            edges_rejected=of_map.edges_rejected + rejected,
            edges_pending=of_map.edges_pending + int(edges.pending.sum()),
            priors=of_map.priors + len(self._priors),
            priors_accepted=of_map.priors_accepted + int(priors.accepted.sum()),
            priors_rejected=of_map.priors_rejected + int(priors.rejected.sum()),
        )


def _judged(received: Received, kind: str, hypotheses: Hypotheses) -> _Row:
    observation, leader = received.observation, hypotheses.leader
    radians, metres = np.sqrt(received.miss**2 @ SPATIAL.parts).tolist()
    weight = leader.fused.get(observation, 0.0)
    probability = float(expit(hypotheses.log_odds(observation)))
    off = f"{offset(metres, math.degrees(radians))}, or {rounded(received.sigmas)} sigmas"
    if weight:
        reason = ""
    elif received.is_stale:
        reason = "is stuck at one position, while the robot moves on"
    elif math.isnan(received.sigmas):
        probability, reason = math.nan, "came after the robot's track had begun anew"
    elif leader.is_lost:
        probability, reason = math.nan, "waits for another that agrees: the robot is not found yet"
    elif probability > 0.5:
        reason = f"waits for more that agree: it would move the robot by {off}"
    else:
        reason = f"misses the robot's pose in the map by {off}"
    return _Row(
        measurement=received.measurement,
        kind=kind,
        weight=weight,
        probability=max(probability, 0.5) if weight else probability,
        metres=metres,
        degrees=math.degrees(radians),
        sigmas=received.sigmas,
        reason=reason,
    )


def _verdicts(rows: list[_Row]) -> Verdicts:
    weights, probabilities = np.reshape([(r.weight, r.probability) for r in rows], (-1, 2)).T
    return Verdicts.of(np.array([row.kind for row in rows], str), weights, probabilities)


def _misfits(rows: list[_Row]) -> Misfits:
    return Misfits(*np.reshape([(r.metres, r.degrees, r.sigmas) for r in rows], (-1, 3)).T)


def _followed_by(of_map: Trajectory, keyframes: list[Keyframe], is_lost: bool) -> Trajectory:
    poses = np.reshape([keyframe.pose for keyframe in keyframes], (-1, 7))
    stamps, components = of_map.stamps_ns, of_map.components
    assert components is not None
    own_stamps = np.array([keyframe.stamp_ns or 0 for keyframe in keyframes], np.int64)
    if stamps is not None or own_stamps.any():
        stamps = np.r_[np.zeros(len(of_map), np.int64) if stamps is None else stamps, own_stamps]
    return Trajectory(
        keys=of_map.keys + [keyframe.key for keyframe in keyframes],
        positions=np.r_[of_map.positions, poses[:, 4:]],
        quats_xyzw=np.r_[of_map.quats_xyzw, poses[:, :4]],
        stamps_ns=stamps,
        components=np.r_[
            components, np.full(len(keyframes), components.max() + 1 if is_lost else 0)
        ],
    )
