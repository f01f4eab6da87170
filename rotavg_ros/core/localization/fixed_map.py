"""A solved map as localisation needs it: its poses, how wrong they may be, and its noise model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL
from rotavg_ros.core.engine import Engine
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.edge_table import NEAR_SPAN, EdgeTable
from rotavg_ros.core.measurements.plane import Plane
from rotavg_ros.core.model.edge_noise import by_part
from rotavg_ros.core.model.modelled_edges import ModelledEdges, with_positions_as_sent
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.uncertainty import ReportedNoise, Uncertainty

UP = np.array([[0.0], [0.0], [1.0]])


@dataclass(frozen=True, eq=False)
class FixedMap:
    """Keyframes are numbered as they arrived. Single poses are columns, (4, 1) and (3, 1)."""

    index: dict[Key, int]
    poses: Poses  # in the world
    errors: np.ndarray  # (n, 6, samples): twists, whose products sum to the poses' covariances
    noise: ReportedNoise
    solution: Solution
    world_T_solution: Poses
    plane: Plane | None

    @staticmethod
    def of(engine: Engine, uncertainty: Uncertainty) -> "FixedMap":
        published, noise = engine.published, uncertainty.noise
        frame = engine.frame(published).column
        # Where the map's edges state no covariances, those of new edges count as they are.
        stated = np.where(noise.stated_levels > 0, noise.stated_levels, by_part(noise.levels))
        return FixedMap(
            index=engine.graph.index,
            poses=engine.poses(uncertainty.keyframe_count, published),
            errors=SPATIAL.turn(frame.R).astype(np.float32) @ uncertainty.sampled_errors(),
            noise=noise._replace(stated_levels=stated),
            solution=published.solution,
            world_T_solution=frame,
            plane=engine.plane,
        )

    @property
    def motion(self) -> MotionStatistics:
        return self.noise.motion

    @cached_property
    def has_positions(self) -> bool:
        return bool(np.ptp(self.poses.t, axis=1).any())

    @cached_property
    def usual_up(self) -> np.ndarray:
        """(3,): the world's z in the robot's axes, on average."""
        return so3.rotate(so3.conjugate(self.poses.R), UP).mean(axis=1)

    def pose(self, keyframe: int) -> Poses:
        return self.poses.take(np.array([keyframe]))

    def nearest(self, position: np.ndarray) -> int:
        """The keyframe. A position of two numbers is one as seen from above."""
        return int(so3.squared_norm(self.poses.t[: len(position)] - position[:, None]).argmin())

    def covariance(self, keyframe: int, relative_to: int | None, point: np.ndarray) -> np.ndarray:
        """(6, 6): of a keyframe's twist about a `point`, in the world or against another one."""
        keyframes = [keyframe] if relative_to is None else [keyframe, relative_to]
        errors = SPATIAL.shift(point - self.poses.t[:, keyframes]) @ self.errors[keyframes]
        difference = errors[0] - errors[1:].sum(axis=0)
        return difference @ difference.T

    def levelled(self, pose: Poses) -> Poses:
        """In the robot's plane, if it has one."""
        if not self.plane:
            return pose
        frame = self.world_T_solution
        return frame @ self.plane.poses(frame.inverse() @ pose, bool(self.solution.alignment))

    def steps(self, edges: list[Edge], are_forward: list[bool]) -> ModelledEdges:
        """A chain, over keyframes that are numbered from 0."""
        older = np.arange(len(edges))
        table = self._table(edges, older + ~np.array(are_forward), older + are_forward)
        return self.noise.steps(table)

    def loop(self, edge: Edge, is_from_map: bool) -> ModelledEdges:
        """The map's keyframe has the number 0."""
        ends = np.array([[0], [NEAR_SPAN + 1]])
        table = self._table([edge], *(ends if is_from_map else ends[::-1]))
        table = with_positions_as_sent(table, self.motion)
        return self.noise.modelled(table, 0, self._way_to_any_place)

    @cached_property
    def _way_to_any_place(self) -> np.ndarray:
        """(1,), in steps. It says how far a false loop may miss."""
        return np.array([max(self.poses.size / 2, NEAR_SPAN)])

    def _table(self, edges: list[Edge], sources: np.ndarray, targets: np.ndarray) -> EdgeTable:
        table = EdgeTable.of(edges, sources, targets)
        if not self.has_positions:
            table = replace(table.with_lengths_times(0), has_translation=np.zeros(len(table), bool))
        return self.plane.edges(table) if self.plane else table
