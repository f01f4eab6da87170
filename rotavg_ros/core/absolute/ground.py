"""Bring a solution of the edges alone into the priors' frame, ready to be held there."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from rotavg_ros.core.absolute.frame import fit_frame, place_components
from rotavg_ros.core.absolute.scatter import first_trust, learn_levels
from rotavg_ros.core.absolute.stretch import learn_stretch
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config
from rotavg_ros.core.measurements.anchors import Anchors
from rotavg_ros.core.model.holding import Holding


class World(NamedTuple):
    """The priors, and where a keyframe stands as far as they leave that open."""

    anchors: Anchors
    keyframe: int
    pose: Poses

    def placed(self, poses: Poses) -> Poses:
        return self.pose.column @ poses.take(np.array([self.keyframe])).inverse() @ poses


class Ground(NamedTuple):
    """What a solve has learned of the priors."""

    levels: np.ndarray
    free: np.ndarray  # as in `Holding`
    last_free: np.ndarray  # the same for the last component alone
    weights: np.ndarray
    chances: np.ndarray
    stretch: float = 1.0  # the factor on every edge's length

    def judged(self, holding: Holding, poses: Poses) -> "Ground":
        misfit = holding.anchors.misfit(poses)
        return self._replace(weights=holding.weights(misfit), chances=expit(holding.odds(misfit)))


def ground(
    poses: Poses, root: np.ndarray, world: World, step: np.ndarray, config: Config
) -> tuple[Poses, Holding, Ground]:
    """`root` names each keyframe's component; `step` is a step's noise in radians and metres."""
    resting = world.placed(poses)
    poses, last_free = place_components(resting, root, anchors := world.anchors)
    levels = learn_levels(poses, anchors, step)
    anchors = anchors.scaled(levels)
    stretch = learn_stretch(poses, root, anchors) if config.refine and config.calibrate else 1.0
    if stretch != 1 or (levels != 1).any():
        resting = world.placed(Poses(resting.R, resting.t * stretch))
        poses, last_free = place_components(resting, root, anchors)
    free = fit_frame(poses, anchors).free if root.any() else last_free
    none = np.zeros(0)
    return (
        poses,
        Holding(anchors, config.gate, free, first_trust(poses, anchors)),
        Ground(levels, free, last_free, none, none, stretch),
    )
