"""What says where a recent keyframe is in the map: a loop onto the map, or a prior.

Each is weighed against a filter by the odds that mapping uses, from its innovation e and that
innovation's covariance S: a loop's by mixture.py, and a prior's by prior_factors.py.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.localization.fixed_map import FixedMap
from rotavg_ros.core.localization.pose_filter import BIAS, POSE, STATES, PoseFilter
from rotavg_ros.core.measurements.edge_table import ROTATION, TRANSLATION
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.biased_fixes import with_whole_errors
from rotavg_ros.core.model.factors import FINAL_WIDTH, cauchy_weights
from rotavg_ros.core.model.mixture import Densities, Mixture
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.prior_factors import PriorFactors
from rotavg_ros.core.model.solution import NOT_ALIGNED

_IDENTITY = np.eye(6)


class Lag(NamedTuple):
    """The odometry from an observation's keyframe to the filters', where that has come late."""

    filtered_T_seen: Poses
    covariance: np.ndarray  # (6, 6): of a twist of the filters' keyframe, in its own axes


@dataclass(eq=False)
class Innovation:
    """An observation against a `filter`, which has been made ready for it."""

    filter: PoseFilter
    error: np.ndarray  # (6,): e
    jacobian: np.ndarray  # (6, 17): H
    noise: np.ndarray  # (6, 6): R
    miss: np.ndarray  # (6,): e as a twist, in radians and metres

    @cached_property
    def of_filter(self) -> np.ndarray:
        """H P H'."""
        return self.jacobian @ self.filter.covariance @ self.jacobian.T

    @cached_property
    def information(self) -> np.ndarray:
        """S^-1."""
        return np.linalg.inv(self.of_filter + self.noise)

    @cached_property
    def squared_sigmas(self) -> float:
        return float(self.error @ self.information @ self.error)

    @property
    def weight(self) -> float:
        return float(cauchy_weights(np.array(self.squared_sigmas), FINAL_WIDTH))

    @property
    def needs_large_correction(self) -> bool:
        in_own_sigmas = self.error @ np.linalg.solve(self.noise, self.error)
        return bool(in_own_sigmas > hyper.LARGE_SIGMAS**2)

    def fused(self) -> PoseFilter:
        return self.filter.updated(self.error, self.jacobian, self.noise / self.weight)


@dataclass(eq=False)
class Observation(ABC):
    fixed: FixedMap
    keyframe: int  # numbered from the start of localisation
    way: float  # in steps, likewise

    def innovation(self, filter: PoseFilter, lag: Lag | None) -> Innovation:
        """The steps of a `lag` count as noise of their own, which errs on the safe side."""
        if lag is None:
            return self._innovation_at(filter.pose, filter)
        pose = filter.pose @ lag.filtered_T_seen
        innovation = self._innovation_at(pose, filter)
        by_pose = innovation.jacobian[:, POSE] @ SPATIAL.shift(pose.t - filter.pose.t)[0]
        innovation.jacobian[:, POSE] = by_pose
        by_lag = by_pose @ SPATIAL.turn(filter.pose.R)[0]
        innovation.noise = innovation.noise + by_lag @ lag.covariance @ by_lag.T
        return innovation

    @abstractmethod
    def log_bayes_factor(self, innovation: Innovation, gate: float) -> float:
        """That it is true. A prior's has its prior odds in it."""

    @abstractmethod
    def implied_pose(self) -> tuple[Poses, np.ndarray] | None:
        """Its keyframe's, if it needs no filter for that; and a covariance that leaves it room."""

    @abstractmethod
    def _innovation_at(self, pose: Poses, filter: PoseFilter) -> Innovation: ...

    @property
    def _anywhere(self) -> np.ndarray:
        return np.diag(self.fixed.motion.gap_sigmas[SPATIAL.part] ** 2)


@dataclass(eq=False)
class MapLoop(Observation):
    edge: ModelledEdges
    anchor: int  # its keyframe in the map
    levels: np.ndarray

    def log_bayes_factor(self, innovation: Innovation, gate: float) -> float:
        covariance = innovation.of_filter + innovation.noise
        densities = Densities.of(
            innovation.error[None], covariance[None], self.edge, self.levels, gate
        )
        return float(Mixture().log_bayes_factors(densities)[0])

    def implied_pose(self) -> tuple[Poses, np.ndarray] | None:
        has_rotation, has_translation = self.edge.measured_parts[0]
        if not has_rotation or (self.fixed.has_positions and not has_translation):
            return None
        return self.fixed.pose(self.anchor) @ self.edge.table.i_T_j, self._anywhere

    def _innovation_at(self, pose: Poses, filter: PoseFilter) -> Innovation:
        if filter.anchor != self.anchor:  # The map has drifted too, between the two.
            covariance = filter.covariance.copy()
            if filter.anchor is not None:
                between = self.fixed.covariance(self.anchor, filter.anchor, filter.pose.t)
                covariance[POSE, POSE] += between
            filter = replace(filter, covariance=covariance, anchor=self.anchor)
        anchor, jacobian = self.fixed.pose(self.anchor), np.zeros((6, STATES))
        if self.edge.i[0] < self.edge.j[0]:
            (error,), (to_world,) = self.edge.linearize_between(anchor, pose)
            jacobian[:, POSE] = to_world.T
        else:
            (error,), (to_world,) = self.edge.linearize_between(pose, anchor)
            jacobian[:, POSE] = -to_world.T @ SPATIAL.shift(anchor.t - pose.t)[0]
        jacobian *= self.edge.measured_parts[0, SPATIAL.part, None]
        (root,) = self.edge.sqrt_covariance_at(self.levels)
        return Innovation(filter, error, jacobian, root @ root.T, miss=error)


@dataclass(eq=False)
class MapPrior(Observation):
    stated: PriorTable  # one row, on keyframe 0
    # For a fix: an earlier one that the robot's pose did not explain, and the odometry since.
    earlier: tuple["MapPrior", Poses] | None = field(default=None, repr=False)

    @property
    def measures_position(self) -> bool:
        return bool(self.stated.dimensions[0, TRANSLATION])

    @cached_property
    def is_fix(self) -> bool:
        return bool(self.stated.dimensions[0, TRANSLATION] > 1)

    @property
    def sigma_m(self) -> float:
        return float(self._whole.mean_information[0, TRANSLATION] ** -0.5)

    def log_bayes_factor(self, innovation: Innovation, gate: float) -> float:
        squared = np.array([innovation.squared_sigmas])
        return float(PriorFactors.of(self.stated, gate).log_odds(squared)[0])

    def implied_pose(self) -> tuple[Poses, np.ndarray] | None:
        stated, covariance = self.stated, self._anywhere
        if stated.dimensions[0, ROTATION] == 3 and self.is_fix:
            world_R = stated.quat.T
        elif self.earlier and (by_two_fixes := self._heading_from(*self.earlier)):
            world_R, heading_sigma = by_two_fixes
            tilt_sigma = hyper.DETERMINED_RAD
            covariance[:3, :3] = np.diag([tilt_sigma, tilt_sigma, heading_sigma]) ** 2
        else:
            return None
        return Poses(world_R, stated.position.T - so3.rotate(world_R, stated.offset.T)), covariance

    @cached_property
    def _whole(self) -> PriorTable:
        return with_whole_errors(self.stated, self.fixed.solution.alignment or NOT_ALIGNED)

    def _heading_from(
        self, earlier: "MapPrior", earlier_T_own: Poses
    ) -> tuple[np.ndarray, float] | None:
        """The orientation, upright, in which the odometry goes the way that the two fixes do."""
        own, other = self.stated, earlier.stated
        level_R = so3.upright(self.fixed.usual_up[:, None])
        in_own_axes = own.offset.T - earlier_T_own.inverse().apply(other.offset.T)
        by_odometry = complex(*so3.rotate(level_R, in_own_axes)[:2, 0])
        by_fixes = complex(*(own.position - other.position)[0, :2])
        sigma = math.hypot(self.sigma_m, earlier.sigma_m, hyper.GROSS_LENGTH_SCALE * abs(by_fixes))
        is_long_enough = min(abs(by_odometry), abs(by_fixes)) > hyper.STANDS_OUT * sigma
        if not is_long_enough or abs(abs(by_fixes) - abs(by_odometry)) > hyper.STANDS_OUT * sigma:
            return None
        heading = np.array([[0.0], [0.0], [np.angle(by_fixes / by_odometry)]])
        return so3.multiply(so3.exp(heading), level_R), sigma / abs(by_fixes)

    def _innovation_at(self, pose: Poses, filter: PoseFilter) -> Innovation:
        alignment, table = self.fixed.solution.alignment or NOT_ALIGNED, self._whole
        (miss,), jacobian = table.residuals(pose), np.zeros((6, STATES))
        jacobian[:, POSE] = SPATIAL.shift(table.levers(pose))[0]
        residual = miss
        if self.is_fix and (bias := alignment.biases[1]):
            table = bias.white(self.stated)
            if filter.last_fix:
                both = filter.last_fix.followed_by(self.stated)
                filter = filter.with_bias_kept(math.exp(-bias.forgetting(both)[1]))
            filter = replace(filter, last_fix=self.stated)
            jacobian[3:, BIAS] = np.diag(bias.sigmas_of(self.stated)[0])
            residual = miss - jacobian[:, BIAS] @ filter.states[BIAS]
        whitening, noise = table.whitening[0], _IDENTITY
        jacobian = whitening @ jacobian
        if filter.anchor is not None:  # The pose is that in the map, which is off in the world.
            of_map = self.fixed.covariance(filter.anchor, None, pose.t)
            noise = noise + jacobian[:, POSE] @ of_map @ jacobian[:, POSE].T
        return Innovation(filter, whitening @ residual, jacobian, noise, miss)
