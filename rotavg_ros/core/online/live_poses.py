"""The poses as they stand: the last solve's, and then a *tail* of keyframes by dead reckoning."""

import math
from copy import copy
from itertools import chain

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge_table import EdgeTable
from rotavg_ros.core.measurements.graph import Graph
from rotavg_ros.core.measurements.plane import Plane
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.scalar_poses import (
    IDENTITY,
    ScalarPose,
    compose,
    inverse,
    of_edge,
)


class LivePoses:
    """New steps are corrected as the solution `calibrated_by` says, if there is one."""

    def __init__(
        self, solved: Poses, calibrated_by: Solution | None = None, plane: Plane | None = None
    ) -> None:
        in_world = bool(calibrated_by and calibrated_by.alignment)
        self.solved, self.plane = plane.poses(solved, in_world) if plane else solved, plane
        is_monocular = calibrated_by and calibrated_by.units is not None
        self._units_of = calibrated_by.units_of if calibrated_by and is_monocular else None
        self._solved_count = solved.size
        self._tail: list[ScalarPose] = []
        self._length_correction, self._step_length = 1.0, 1.0
        self._calibration: list[float] | None = None
        if calibrated_by:
            self._length_correction = calibrated_by.length_correction
            self._step_length = calibrated_by.step_length
            if calibrated_by.calibration.any():
                self._calibration = calibrated_by.calibration.tolist()

    @property
    def size(self) -> int:
        return self._solved_count + len(self._tail)

    def __getitem__(self, index: int) -> ScalarPose:
        if index >= self._solved_count:
            return self._tail[index - self._solved_count]
        return (*self.solved.R[:, index].tolist(), *self.solved.t[:, index].tolist())

    def extend(self, graph: Graph, count: int) -> None:
        """Place the keyframes up to `count`, each by the edge that brought it."""
        for index in range(self.size, count):
            row = graph.first_edge[index]
            if row < 0:  # A new component begins where the last keyframe stands.
                self._tail.append(self[index - 1] if index else IDENTITY)
                continue
            forward = graph.targets[row] == index
            parent = graph.sources[row] if forward else graph.targets[row]
            self._tail.append(compose(self[parent], self._step(graph, row, forward)))

    def first(self, count: int) -> Poses:
        R, t = self.solved.followed_by(self.of_tail(self._solved_count, count))
        return Poses(R[:, :count], t[:, :count])

    def of_tail(self, first: int, end: int) -> Poses:
        """Its keyframes from `first` to before `end`."""
        poses = self._tail[first - self._solved_count : max(end - self._solved_count, 0)]
        columns = np.fromiter(chain.from_iterable(poses), float).reshape(-1, 7).T
        return Poses(columns[:4], columns[4:])

    def ending_in(self, first: int, poses: Poses) -> "LivePoses":
        """A copy with `poses` from the tail's keyframe `first` on, and no later ones."""
        live = copy(self)
        new = map(tuple, np.concatenate(poses).T.tolist())
        live._tail = [*self._tail[: first - self._solved_count], *new]
        return live

    def unit(self, keyframe: int) -> float:
        """What multiplies the lengths of the edges that were sent from it."""
        return float(self._units_of(keyframe)) if self._units_of else self._length_correction

    def measured(self, graph: Graph, row: int, forward: bool) -> ScalarPose:
        """An edge, or unless `forward` its inverse, with its true length."""
        motion, unit = of_edge(graph.edges[row]), self.unit(graph.sources[row])
        if unit != 1:
            motion = (*motion[:4], *(unit * length for length in motion[4:]))
        if not forward:
            motion = inverse(motion)
        return self.plane.motion(motion) if self.plane else motion

    def _step(self, graph: Graph, row: int, forward: bool) -> ScalarPose:
        motion = self.measured(graph, row, forward)
        if self._calibration is None:
            return motion
        motion = calibrated_step(motion, self._calibration, self._step_length)
        return self.plane.motion(motion) if self.plane else motion


def calibrated_step(step: ScalarPose, calibration: list[float], step_length: float) -> ScalarPose:
    """As in calibration.py, to first order in the small angle that the correction is."""
    x, y, z, w = step[:4]
    sine, length = math.hypot(x, y, z), math.hypot(*step[4:])
    angle = math.copysign(2 * math.atan2(sine, abs(w)), w)
    scale = calibration[0] * (angle / (sine or 1))
    paced = min(length / hyper.STANDING_STEPS, step_length)
    by_axis = zip((x, y, z), calibration[1:4], calibration[4:], strict=True)
    errors = (scale * v + by_way * length + by_step * paced for v, by_way, by_step in by_axis)
    return compose(step, (*(-error / 2 for error in errors), *IDENTITY[3:]))


def dead_reckoned(known: Poses, steps: EdgeTable) -> Poses:
    """The keyframes after the `known` ones, each placed by its step from an earlier one."""
    live = LivePoses(known)
    motions = np.concatenate(steps.i_T_j).T.tolist()
    for parent, motion in zip(steps.i.tolist(), motions, strict=True):
        live._tail.append(compose(live[parent], motion))
    return live.of_tail(known.size, live.size)
