"""Simulated gravity and GNSS along a KITTI drive, whose keys are frame numbers in camera axes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros import Prior, Trajectory
from rotavg_ros.core.measurements.edge import Key

KINDS = ("gravity", "gnss", "both")
UP = np.array([0.0, 0.0, 1.0])
_NOISE_DEG, _BIAS_DEG, _BIAS_MEMORY = 0.5, 0.2, 0.99
TILT_SIGMA, FIX_SIGMA = np.radians(0.55), 1.0  # what the sensors state: all but their outliers
_FRAMES_A_FIX = 10
_MULTIPATH_RUN, _MULTIPATH_EVERY = 5, 100  # fixes


@dataclass(frozen=True)
class Sensed:
    """`truth` stands in a world with z up, and with a random heading and origin."""

    truth: Trajectory
    ups: dict[Key, np.ndarray]  # the world's z, as each keyframe sees it
    fixes: dict[Key, np.ndarray]

    def priors(self) -> list[Prior]:
        doubt = FIX_SIGMA**2 * np.eye(3)
        tilts = [Prior.gravity(key, up, TILT_SIGMA) for key, up in self.ups.items()]
        return tilts + [Prior(key, fix, covariance=doubt) for key, fix in self.fixes.items()]


def sensed(keys: list[Key], every_frame: Trajectory, kind: str, seed: int) -> Sensed:
    """Every kind has the same world and the same errors."""
    rng, frames = np.random.default_rng(seed), np.array(keys)
    level = Rotation.from_euler("xz", [-90, rng.uniform(0, 360)], degrees=True)
    positions = level.apply(every_frame.positions[frames]) + rng.normal(0, (500, 500, 50))
    world_R = level * Rotation.from_quat(every_frame.quats_xyzw[frames])
    ups = _tilt_errors(len(keys), rng).apply(world_R.inv().apply(UP))
    rows = np.flatnonzero(np.diff(frames // _FRAMES_A_FIX, prepend=-1))
    fixes, outage = positions[rows] + _fix_errors(len(rows), rng), len(rows) // 5
    since = np.arange(len(rows)) - rng.integers(len(rows) - outage)
    heard = (since < 0) | (since >= outage)
    return Sensed(
        Trajectory(keys, positions, world_R.as_quat()),
        dict(zip(keys, ups, strict=True)) if kind != "gnss" else {},
        dict(zip(frames[rows[heard]].tolist(), fixes[heard], strict=True))
        if kind != "gravity"
        else {},
    )


def _tilt_errors(count: int, rng: np.random.Generator) -> Rotation:
    """Noise, a slow bias, and a car that brakes or speeds up at a tenth of the keyframes."""
    from scipy.signal import lfilter  # Its 30 MB would count in every solver's peak.

    white, drive = rng.normal(size=(2, count, 3))
    bias = lfilter([np.sqrt(1 - _BIAS_MEMORY**2)], [1, -_BIAS_MEMORY], drive, axis=0)
    degrees = _NOISE_DEG * white + _BIAS_DEG * bias
    degrees[:, 0] += rng.choice([-1, 0, 1], count, p=[0.05, 0.9, 0.05]) * rng.uniform(5, 15, count)
    return Rotation.from_rotvec(np.radians(degrees))


def _fix_errors(count: int, rng: np.random.Generator) -> np.ndarray:
    errors = rng.normal(0, FIX_SIGMA, (count, 3))
    for first in rng.integers(count, size=1 + count // _MULTIPATH_EVERY):
        way = rng.normal(size=3)
        errors[first : first + _MULTIPATH_RUN] += rng.uniform(10, 30) * way / np.linalg.norm(way)
    return errors
