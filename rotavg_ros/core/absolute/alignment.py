"""Bring a solution of the edges alone into the priors' frame, ready to be refined there."""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.absolute.false_runs import FalseRuns, find_false_runs
from rotavg_ros.core.absolute.length_scale import learn_length_correction
from rotavg_ros.core.absolute.prior_noise import first_trust, learn_prior_levels
from rotavg_ros.core.absolute.rigid_fit import fit_components, fit_rigidly
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.config import Config, may_calibrate
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import WorldAlignment


class World(NamedTuple):
    """The priors, and the `pose` that a `keyframe` keeps as far as they leave that open."""

    priors: PriorTable
    keyframe: int
    pose: Poses

    def renumbered(self, number: np.ndarray) -> "World":
        return World(self.priors.renumbered(number), number[self.keyframe], self.pose)

    def at_rest(self, poses: Poses) -> Poses:
        """Moved as one body, so that the `keyframe` has its `pose`."""
        return self.pose.column @ poses.take(np.array([self.keyframe])).inverse() @ poses


def false_runs_of(
    poses: Poses,
    priors: PriorTable,
    step_variances: np.ndarray,
    gate: float,
    component: np.ndarray | None = None,
) -> FalseRuns:
    """Of every receiver. Until it is aligned, each `component` has a frame of its own."""
    is_false, displacements, slips = np.zeros(len(priors), bool), [], []
    frame_of = np.zeros(len(priors)) if component is None else component[priors.keyframe]
    tracks = [
        rows[frame_of[rows] == frame]
        for rows in priors.receivers
        for frame in np.unique(frame_of[rows])
    ]
    for rows in tracks:
        runs = find_false_runs(poses, priors[rows], step_variances, gate)
        is_false[rows] = runs.is_false
        displacements += runs.displacements
        slips += runs.slips
    return FalseRuns(is_false, displacements, slips)


def align(
    poses: Poses,
    component: np.ndarray,
    world: World,
    in_false_run: np.ndarray,
    step_sigmas: np.ndarray,
    config: Config,
) -> tuple[Poses, PriorFactors, WorldAlignment]:
    """`component` names each keyframe's by its first; `step_sigmas` are in radians and metres."""
    at_rest, stated = world.at_rest(poses), world.priors[~in_false_run]
    poses, last_free = fit_components(at_rest, component, stated)
    levels = learn_prior_levels(poses, stated, step_sigmas)
    priors = stated.at_levels(levels)
    correction = 1.0
    if may_calibrate(config) and not config.monocular:
        correction = learn_length_correction(poses, component, priors)
    if correction != 1 or (levels != 1).any():
        at_rest = world.at_rest(Poses(at_rest.R, at_rest.t * correction))
        poses, last_free = fit_components(at_rest, component, priors)
    free = fit_rigidly(poses, priors)[1] if component.any() else last_free
    factors = PriorFactors.of(world.priors.at_levels(levels), config.gate, in_false_run)
    factors.first_trust[~in_false_run] = first_trust(poses, priors)
    alignment = WorldAlignment(levels, free, last_free, correction, in_false_run=in_false_run)
    return poses, factors, alignment
