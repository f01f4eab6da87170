"""What a `Backend` hands out. Each is a snapshot, with one row per item."""

from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Key


@dataclass(frozen=True)
class Pose:
    """One keyframe in the world frame."""

    key: Key
    stamp_ns: int | None
    position: tuple[float, ...]
    quat_xyzw: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Keyframes in the world frame, oldest first.

    `stamps_ns` is None where no edge had a stamp. `components` numbers the parts of the graph that
    no edge joins, from 0; each later part starts where the keyframe before it stands.
    """

    keys: list[Key]
    positions: np.ndarray
    quats_xyzw: np.ndarray
    stamps_ns: np.ndarray | None = None
    components: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.keys)


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What became of each edge, in the order of `Backend.edges()`.

    `kinds` are "odometry", "near" (a short cycle) or "loop". `weights` run from 0 to 1. An edge
    is `pending`, and not `accepted`, while no solve has seen it or its correction is held back.
    `probabilities` are those of being true; NaN for an edge that no solve has seen.
    """

    kinds: np.ndarray
    weights: np.ndarray
    accepted: np.ndarray
    pending: np.ndarray
    probabilities: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @staticmethod
    def of(kinds: np.ndarray, weights: np.ndarray, probabilities: np.ndarray) -> "Verdicts":
        is_pending = (weights == 0) & ~(probabilities <= 0.5)  # NaN is pending too.
        return Verdicts(kinds, weights, weights > 0, is_pending, probabilities)

    @property
    def rejected(self) -> np.ndarray:
        return ~self.accepted & ~self.pending

    @property
    def names(self) -> list[str]:
        """Each verdict as a word."""
        return np.where(
            self.accepted, "accepted", np.where(self.pending, "pending", "rejected")
        ).tolist()


@dataclass(frozen=True, eq=False)
class Misfits:
    """How far each measurement is from the solution.

    `sigmas` count its own noise and, for an edge that is not accepted, the map's between its ends.
    """

    metres: np.ndarray
    degrees: np.ndarray
    sigmas: np.ndarray


@dataclass(frozen=True)
class Status:
    """Counts, and what the last optimisation learned about the front-end.

    `sigma_deg` and `sigma_m` are noise levels per axis, by kind of edge. `drift_deg_per_m` is the
    odometry's systematic rotation about its x, y and z axes, or None where none is being removed.
    `turn_scale` is likewise the factor by which the odometry overstates every turn, and
    `length_scale`, which only position fixes show, every length.
    `iterations` counts those of IRLS in the last solve. `fallback` is None unless that solve ran
    out of precision; then it says what ran instead: "without_covariances" or "paper".
    `lengths_drift` says that the loops contradict the odometry's lengths: see `Config.monocular`.
    `noise_over_stated` has, for each kind of edge with covariances, the learned sigma over the
    stated one: of rotation or translation, whichever is further from 1.
    """

    keyframes: int
    edges: int
    components: int
    loops_accepted: int
    loops_rejected: int
    edges_rejected: int
    edges_pending: int
    iterations: int
    sigma_deg: dict[str, float]
    sigma_m: dict[str, float]
    drift_deg_per_m: tuple[float, ...] | None
    turn_scale: float | None = None
    length_scale: float | None = None
    priors: int = 0
    priors_accepted: int = 0
    priors_rejected: int = 0
    edges_overruled: int = 0
    fallback: str | None = None
    lengths_drift: bool = False
    noise_over_stated: dict[str, float] = field(default_factory=dict)


def pose_of(pose: Pose) -> Poses:
    return Poses(np.array(pose.quat_xyzw), np.array(pose.position))


def poses_of(trajectory: Trajectory) -> Poses:
    return Poses(trajectory.quats_xyzw.T, trajectory.positions.T)


def moved(trajectory: Trajectory, new_T_old: Poses) -> Trajectory:
    if new_T_old is ORIGIN:
        return trajectory
    R, t = new_T_old.column @ poses_of(trajectory)
    return replace(trajectory, positions=t.T, quats_xyzw=R.T)
