"""All that is drawn of a solved map, as points seen from above: right, ahead and up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.config import UNLIMITED
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge, Key
from rotavg_ros.core.measurements.edge_table import LOOP, EdgeTable, kinds_of
from rotavg_ros.core.measurements.plane import PlaneFinder
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.model.motion import MotionStatistics
from rotavg_ros.core.results import Trajectory, poses_of
from rotavg_ros.display.ground import axis_name, view_from_above
from rotavg_ros.evaluation.runs import in_arrival_order

ACCEPTED, REJECTED, PENDING = "accepted", "rejected", "pending"
OWN_UNIT = "its own unit"  # one camera's, which no fix has made metres
_LOOPS_PER_CAMERA = 2
_FIRST_STEPS = 20  # that give one camera's odometry the map's unit


@dataclass(frozen=True)
class Scene:
    poses: Trajectory
    edges: Sequence[Edge]
    verdicts: Sequence[str]
    priors: Sequence[Prior] = ()
    prior_verdicts: Sequence[str] = ()
    is_monocular: bool = False
    is_on_earth: bool = False

    @staticmethod
    def of(backend: Backend, is_on_earth: bool = False) -> "Scene":
        return Scene(
            poses=backend.trajectory(),
            edges=backend.edges(),
            verdicts=backend.verdicts().names,
            priors=backend.priors(),
            prior_verdicts=backend.prior_verdicts().names,
            is_monocular=backend.config.monocular,
            is_on_earth=is_on_earth,
        )

    @cached_property
    def has_positions(self) -> bool:
        return any(edge.translation and any(edge.translation) for edge in self.edges)

    @cached_property
    def row_of(self) -> dict[Key, int]:
        return {key: row for row, key in enumerate(self.poses.keys)}

    @cached_property
    def ends(self) -> np.ndarray:
        """(edges, 2): the rows of each one's keyframes."""
        row_of = self.row_of
        return np.array([(row_of[e.source], row_of[e.target]) for e in self.edges]).reshape(-1, 2)

    @cached_property
    def is_loop(self) -> np.ndarray:
        return kinds_of(np.abs(self.ends[:, 1] - self.ends[:, 0])) == LOOP

    @property
    def is_view_graph(self) -> bool:
        """Whether it is all loops between rotations, as among photos."""
        return not self.has_positions and self.is_loop.sum() > _LOOPS_PER_CAMERA * len(self.poses)

    @cached_property
    def drives(self) -> list[slice]:
        """The stretches of keyframes that steps join. A restart or lost tracking begins another."""
        is_joined = np.zeros(len(self.poses), bool)  # to an earlier keyframe
        table = EdgeTable.of(list(self.edges), *self.ends.T)
        too_wide = MotionStatistics.of(table).unmeasured_sigmas[:, None]
        is_gap = (table.stated_variances > too_wide**2).all(axis=0)
        joins = ~self.is_loop & ~is_gap
        for older, newer in np.sort(self.ends[joins], axis=1).tolist():
            is_joined[older + 1 : newer + 1] = True
        if 2 * is_joined.sum() < len(is_joined) or not self.has_positions:  # There is no odometry.
            return [slice(0, len(is_joined))]
        firsts = np.flatnonzero(~is_joined).tolist()
        return list(map(slice, firsts, [*firsts[1:], len(is_joined)]))

    @cached_property
    def view(self) -> np.ndarray:
        """(3, 3): from the map's axes to those of the points."""
        if self.priors:  # Their world has z up.
            return np.eye(3)
        finder = PlaneFinder()
        finder.add(self.edges)
        is_camera = finder.plane.is_of_a_camera
        return view_from_above(self.poses, np.array([0.0, -1, 0] if is_camera else [0.0, 0, 1]))

    @property
    def axis_names(self) -> list[str]:
        if self.is_on_earth and self._has_fixes:
            return ["east", "north", "up"]
        return [*map(axis_name, self.view[:2], ("right", "ahead")), "height"]

    @cached_property
    def unit(self) -> tuple[str, float]:
        """Its name, and how many of it are a metre."""
        if self.is_monocular and not self._has_fixes:
            return OWN_UNIT, 1.0
        size = np.ptp(self.poses.positions, axis=0).max()
        return ("km", 1e-3) if size > 5000 else ("cm", 100.0) if size < 1 else ("m", 1.0)

    def seen(self, positions: np.ndarray) -> np.ndarray:
        """Rows in the map's frame, as points."""
        return positions @ self.view.T * self.unit[1]

    @cached_property
    def corrected(self) -> np.ndarray:
        """(keyframes, 3). Without positions, the keyframes stand on a circle, in their order."""
        if self.has_positions:
            return self.seen(self.poses.positions)
        angles = np.linspace(0, 1.95 * np.pi, len(self.poses))
        return np.c_[np.sin(angles), np.cos(angles), 0 * angles]

    @cached_property
    def uncorrected(self) -> Trajectory:
        """The odometry. Each drive begins where it does in the corrected map."""
        backend = Backend(UNLIMITED)
        backend.add_edges(in_arrival_order(self.edges, self.poses.keys))
        reckoned = backend.trajectory()
        own_row = {key: row for row, key in enumerate(reckoned.keys)}
        odometry = poses_of(reckoned).take(np.array([own_row[key] for key in self.poses.keys]))
        corrected = poses_of(self.poses)
        for drive in self.drives:
            first, rows = np.array([drive.start]), np.arange(drive.start, drive.stop)
            from_first = odometry.take(first).inverse() @ odometry.take(rows)
            if self.is_monocular:
                early = rows[:_FIRST_STEPS]
                from_first.t[:] *= _way(corrected.t[:, early]) / (_way(odometry.t[:, early]) or 1)
            odometry.R[:, drive], odometry.t[:, drive] = corrected.take(first) @ from_first
        return replace(self.poses, positions=odometry.t.T, quats_xyzw=odometry.R.T)

    @cached_property
    def fixes(self) -> tuple[list[int], np.ndarray]:
        """The rows of the priors that have a position, and their points.

        Along an axis that one leaves free, it is drawn where its keyframe is.
        """
        rows, positions = [], []
        for row, prior in enumerate(self.priors):
            if prior.position and prior.key in self.row_of:
                is_measured = prior.covariance.diagonal()[:3] < UNMEASURED_VARIANCE
                own = self.poses.positions[self.row_of[prior.key]]
                rows.append(row)
                positions.append(np.where(is_measured, prior.position, own))
        return rows, self.seen(np.reshape(positions, (-1, 3)))

    @cached_property
    def limits(self) -> np.ndarray:
        """(2, 3): the corners of what is worth showing. Fixes may lie wildly far beyond."""
        points = self.corrected
        if self.has_positions:
            points = np.r_[points, self.seen(self.uncorrected.positions)]
        low, high = points.min(axis=0), points.max(axis=0)
        reach, fixes = (high - low).max() / 4, self.fixes[1]
        points = np.r_[points, fixes[((fixes > low - reach) & (fixes < high + reach)).all(axis=1)]]
        margin = np.ptp(points, axis=0).max() / 25 or 1.0
        return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])

    @property
    def _has_fixes(self) -> bool:
        return any(prior.position for prior in self.priors)


def _way(positions: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(positions), axis=0).sum())
