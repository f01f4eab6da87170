"""The window and the hypotheses, kept in step.

The filters stand at the last keyframe that was observed, so a loop that comes late loses nothing.
The keyframes after that one follow the leader by dead reckoning.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rotavg_ros.core.absolute.stale_fixes import are_stale
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.config import Config, may_calibrate
from rotavg_ros.core.localization.fixed_map import FixedMap
from rotavg_ros.core.localization.hypotheses import NOWHERE, Hypotheses
from rotavg_ros.core.localization.live_levels import LiveLevels
from rotavg_ros.core.localization.observations import (
    Innovation,
    Lag,
    MapLoop,
    MapPrior,
    Observation,
)
from rotavg_ros.core.localization.pose_filter import POSE, PoseFilter
from rotavg_ros.core.localization.start import completed_start
from rotavg_ros.core.localization.window import NAMELESS, Keyframe, Received, Window, motion_to
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.edge_table import ROTATION
from rotavg_ros.core.measurements.graph import NO_STAMP
from rotavg_ros.core.measurements.plane import is_out_of_plane
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.measurements.prior_table import PriorTable
from rotavg_ros.core.measurements.repeats import repeats
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import NOT_ALIGNED
from rotavg_ros.core.online.live_poses import calibrated_step
from rotavg_ros.core.online.scalar_poses import (
    ScalarPose,
    as_column,
    compose,
    inverse,
    of_column,
)

WINDOW = 500  # keyframes, at the least: minutes of driving, which is longer than any loop is late
_DROPPED_AT_ONCE = 100


class Tracking:
    def __init__(self, fixed: FixedMap, config: Config) -> None:
        self._map, self.gate = fixed, config.gate
        self.window, self._levels = Window(), LiveLevels(fixed.noise.levels)
        self.hypotheses = Hypotheses(PoseFilter.in_map(fixed, may_calibrate(config)))
        self._filtered = 0  # the keyframe at which the filters stand
        self._fresh_fix: tuple[PriorTable, Keyframe] | None = None  # the last that was no repeat
        self._unexplained_fix: tuple[MapPrior, Keyframe] | None = None  # the first of a run
        self._start_over(self.hypotheses.leader.filter.pose, None)

    def begin_chain(self, key: Key, stamp_ns: int | None, of_map: int | None) -> None:
        """A keyframe without a step. The first one takes over a start that was given."""
        newest, is_first = self.window.newest, self.window.newest.key == NAMELESS
        number = newest.number + (not is_first)
        self.window.append(Keyframe(key, number, stamp_ns, way=newest.way, pose=newest.pose))
        if of_map is not None:
            self._start_over(self._map.pose(of_map), np.zeros((6, 6)))
            leader = self.hypotheses.leader
            leader.filter = replace(leader.filter, anchor=of_map)
        elif not is_first:
            self._start_over(as_column(newest.pose), None)
        self._drop_old_keyframes()

    def add_step(self, edge: Edge, key: Key) -> None:
        newest, step = self.window.newest, self._step(edge, key)
        way = newest.way + self._map.motion.one_in_steps(step)
        keyframe = Keyframe(key, newest.number + 1, edge.stamp_ns, edge, way)
        keyframe.odometry = compose(newest.odometry, step)
        keyframe.pose = compose(newest.pose, self._calibrated(step))
        self.window.append(keyframe)
        if self._is_gap(edge):
            self._start_over(as_column(keyframe.pose), None)
        self._drop_old_keyframes()

    def add_loop(self, edge: Edge, keyframe: Keyframe, anchor: int) -> bool:
        """False for a repeat."""
        others, ends = (loop.measurement for loop in keyframe.loops), {edge.source, edge.target}
        on_pair = (other for other in others if {other.source, other.target} == ends)
        if any(repeats(edge, other) for other in on_pair):
            return False
        modelled = self._map.loop(edge, is_from_map=edge.target == keyframe.key)
        loop = MapLoop(self._map, keyframe.number, keyframe.way, modelled, anchor, self._levels.now)
        leader = self.hypotheses.leader
        innovation = self._observe(loop)
        if innovation and loop in leader.fused:
            self._levels.learn(innovation, modelled)
        keyframe.loops.append(_received(edge, loop, innovation))
        return True

    def can_use(self, prior: Prior) -> bool:
        """A whole pose is one in the map. Anything less needs the map to stand in its world."""
        table = self._table(prior, None)
        if self._map.plane and is_out_of_plane(prior):
            return False
        free = (self._map.solution.alignment or NOT_ALIGNED).free_motions
        is_whole = (table.dimensions[0] > [0, 1]).all()
        return bool(is_whole or np.trace(table.projector[0] @ free) < 0.5)

    def add_prior(self, prior: Prior, keyframe: Keyframe) -> bool:
        """False for a repeat."""
        if any(prior.signature == other.measurement.signature for other in keyframe.priors):
            return False
        table = self._table(prior, keyframe)
        observation = MapPrior(self._map, keyframe.number, keyframe.way, table)
        if observation.is_fix and self._is_stale(table, keyframe):
            (miss,) = table.residuals(as_column(keyframe.pose))
            sigmas = math.hypot(*miss) / observation.sigma_m
            keyframe.priors.append(Received(prior, observation, miss, sigmas, is_stale=True))
            return True
        if observation.is_fix:
            self._pair_with_earlier_fix(observation, keyframe)
        keyframe.priors.append(_received(prior, observation, self._observe(observation)))
        observation.earlier = None  # or each fix would keep all those before it
        if observation.is_fix and self.hypotheses.any_has_fused(observation):
            self._unexplained_fix = None
        return True

    def start_at(
        self, position: Iterable[float], quat_xyzw: Iterable[float], covariance: ArrayLike | None
    ) -> None:
        self._start_over(*completed_start(self._map, position, quat_xyzw, covariance))

    def covariance(self) -> np.ndarray:
        """(6, 6): of the newest keyframe's twist."""
        if self.hypotheses.leader.is_lost:
            return NOWHERE
        filter, steps = self.hypotheses.leader.filter, self._steps(self._filtered)
        covariance = (filter.predicted(steps, self._levels.now) if steps else filter).covariance
        return (covariance[POSE, POSE] + covariance[POSE, POSE].T) / 2

    def is_of_map(self, keyframe: Keyframe) -> bool:
        return keyframe.key in self._map.index

    def nearby_anchor(self) -> int:
        """The map's keyframe that the pose was last measured against, or else the nearest."""
        anchor, position = self.hypotheses.leader.filter.anchor, self.window.newest.pose[4:]
        return self._map.nearest(np.array(position)) if anchor is None else anchor

    def _start_over(self, pose: Poses, covariance: np.ndarray | None) -> None:
        """At the newest keyframe. Without a covariance, the robot is lost."""
        is_lost = covariance is None
        self.hypotheses.start_at(pose, NOWHERE if covariance is None else covariance, is_lost)
        self.window.tracked_since = self._filtered = self.window.newest.number
        self.window.newest.pose = of_column(pose)
        self._fresh_fix = self._unexplained_fix = None

    def _observe(self, observation: Observation) -> Innovation | None:
        """None if tracking was lost since its keyframe."""
        if observation.keyframe < self.window.tracked_since:
            return None
        self._advance(observation.keyframe)
        innovation = self.hypotheses.observe(
            observation, self._lag(observation.keyframe), self.gate
        )
        pose = self.window[self._filtered].pose = of_column(self.hypotheses.leader.filter.pose)
        for keyframe in self.window.after(self._filtered, self.window.newest.number):
            assert keyframe.step
            step = self._calibrated(self._step(keyframe.step, keyframe.key))
            pose = keyframe.pose = compose(pose, step)
        return innovation

    def _advance(self, keyframe: int) -> None:
        if keyframe > self._filtered and (steps := self._steps(self._filtered, keyframe)):
            self.hypotheses.predict(steps, self._levels.now)
            self._filtered = keyframe

    def _lag(self, keyframe: int) -> Lag | None:
        steps = self._steps(keyframe, self._filtered)
        if steps is None:
            return None
        seen = self.hypotheses.leader.filter.restarted_at(Poses.identity(1), np.zeros((6, 6)))
        filtered = seen.predicted(steps, self._levels.now)
        filtered_T_seen = filtered.pose.inverse()
        covariance = turned(filtered_T_seen.R[:, 0], filtered.covariance[POSE, POSE])
        return Lag(filtered_T_seen, covariance)

    def _drop_old_keyframes(self) -> None:
        window = self.window
        if len(window.keyframes) >= WINDOW + _DROPPED_AT_ONCE:
            oldest_kept = window.keyframes[_DROPPED_AT_ONCE].number
            self._advance(oldest_kept)
            self.hypotheses.forget_before(oldest_kept)
            window.drop_oldest(_DROPPED_AT_ONCE)

    def _steps(self, first: int, last: int | None = None) -> ModelledEdges | None:
        """From one keyframe to another, by default the newest."""
        keyframes = self.window.after(first, self.window.newest.number if last is None else last)
        steps = [(k.step, k.step.target == k.key) for k in keyframes if k.step]
        return self._map.steps(*map(list, zip(*steps, strict=True))) if steps else None

    def _step(self, edge: Edge, key: Key) -> ScalarPose:
        step = motion_to(key, edge)
        if not self._map.has_positions:
            step = (*step[:4], 0.0, 0.0, 0.0)
        return self._map.plane.motion(step) if self._map.plane else step

    def _calibrated(self, step: ScalarPose) -> ScalarPose:
        filter = self.hypotheses.leader.filter
        step = calibrated_step(step, filter.calibration.tolist(), self._map.motion.step_length)
        scale = filter.length_correction
        step = (*step[:4], *(scale * length for length in step[4:]))
        return self._map.plane.motion(step) if self._map.plane else step

    def _is_gap(self, edge: Edge) -> bool:
        if edge.covariance is None:
            return False
        too_wide = self._map.motion.unmeasured_sigmas[ROTATION] ** 2
        return bool(edge.covariance.diagonal()[3:].min() > too_wide)

    def _table(self, prior: Prior, keyframe: Keyframe | None) -> PriorTable:
        prior = self._map.plane.prior(prior) if self._map.plane else prior
        stamp_ns = keyframe.stamp_ns if keyframe and keyframe.stamp_ns else NO_STAMP
        return PriorTable.of([prior], {prior.key: 0}, [stamp_ns])

    def _is_stale(self, fix: PriorTable, keyframe: Keyframe) -> bool:
        if not self._fresh_fix or (self._fresh_fix[0].position != fix.position).any():
            self._fresh_fix = fix, keyframe
            return False
        fresh, its_keyframe = self._fresh_fix
        both = replace(fresh.followed_by(fix), keyframe=np.arange(2))
        poses = as_column(its_keyframe.odometry).followed_by(as_column(keyframe.odometry))
        return bool(are_stale(poses, both)[1])

    def _pair_with_earlier_fix(self, fix: MapPrior, keyframe: Keyframe) -> None:
        """A pair that lies far enough apart has had its chance, and the next begins with this."""
        earlier, its_keyframe = self._unexplained_fix or (fix, keyframe)
        odometry = compose(inverse(its_keyframe.odometry), keyframe.odometry)
        fix.earlier = earlier, as_column(odometry)
        is_far_enough = math.hypot(*odometry[4:]) > hyper.LARGE_SIGMAS * fix.sigma_m
        self._unexplained_fix = (fix, keyframe) if is_far_enough else (earlier, its_keyframe)


def _received(
    measurement: Edge | Prior, observation: Observation, innovation: Innovation | None
) -> Received:
    if innovation is None:
        return Received(measurement, observation, np.full(6, np.nan), math.nan)
    return Received(measurement, observation, innovation.miss, math.sqrt(innovation.squared_sigmas))
