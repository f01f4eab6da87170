"""From one frame to its edges."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, pose_of_edge
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.vision.features import Features
from rotavg_ros.vision.loops import Loops
from rotavg_ros.vision.odometry import Keyframe, Odometry
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.settings import Tracking
from rotavg_ros.vision.two_view import MIN_POINTS, Motion
from rotavg_ros.vision.view import View

_STANDING = np.radians(0.25)  # of median flow: some twenty times a match's noise
_TURN = np.radians(2.0)  # makes a keyframe even without parallax
_OFF_CENTRE = 0.4  # of the image's size: no principal point is farther from the middle
_CALIBRATION = 0.003  # of a turn and of a length: two pixels in a focal length of 700
_STALE = 0.25  # With a smaller share of corners found, even a standing camera takes a keyframe.
_WITH_DEPTH = 0.1  # the least share of corners; a wrong right image gives a few by chance


@dataclass(frozen=True, eq=False)
class Tracked:
    """A frame's edges, nearest first, and the flow (n, 2, 2) of its corners: from, and to."""

    edges: list[Edge] = field(default_factory=list)
    flow: np.ndarray = field(default_factory=lambda: np.empty((0, 2, 2)))


@dataclass
class Counts:
    keyframes: int = 0
    edges: int = 0
    loops: int = 0
    frames_standing: int = 0
    tracking_lost: int = 0


class FrontEnd:
    """`pose` is that of the newest keyframe by odometry alone. It stays put over a loss."""

    def __init__(self, camera: Camera, settings: Tracking) -> None:
        self.camera, self.counts = camera, Counts()
        self.pose = ORIGIN
        self._settings, self._loops = settings, Loops() if settings.loops else None
        self._odometry: Odometry | None = None
        self._candidate: Odometry | None = None  # a frame that fitted nothing, and may be a start

    @property
    def has_own_unit(self) -> bool:
        """Whether its edges need the back-end's `monocular`."""
        return bool(self._odometry and self._odometry.has_own_unit)

    def track(
        self, key: int, stamp_ns: int | None, left: np.ndarray, right: np.ndarray | None = None
    ) -> Tracked:
        """Take 8-bit grey images. A frame of no use raises `RotavgError`, and changes nothing."""
        view = self._view(left, right)
        stereo = None if right is None else view.stereo_depths(right)
        if stereo and stereo.clear.mean() < _WITH_DEPTH:
            raise RotavgError("no depth: the right image is blank, not rectified, or the left one")
        for odometry in filter(None, (self._odometry, self._candidate)):
            last = odometry.newest
            if last.view.image.shape != left.shape:
                continue
            matches = view.search(last.view)
            if self._stands(view, matches):
                self.counts.frames_standing += 1
                return Tracked([], _flow(view, matches))
            if near := odometry.advance(key, view, stereo, matches):
                if odometry is self._candidate:
                    self.counts.tracking_lost += self._odometry is not None
                    self._keep(last)
                self._odometry, self._candidate = odometry, None
                self._keep(odometry.newest)
                return Tracked(self._edges(odometry, near, stamp_ns), _flow(view, matches))
        self._candidate = Odometry(self._settings, key, view, stereo)
        return Tracked()

    def _view(self, left: np.ndarray, right: np.ndarray | None) -> View:
        if (right is None) == bool(self.camera.baseline):
            raise RotavgError(
                "no right image" if right is None else "a right image, but no baseline"
            )
        rows, columns = (self._odometry.newest.view.image if self._odometry else left).shape
        for image in (left, right):
            if image is not None and image.shape != (rows, columns):
                size = "{1}x{0}".format(*image.shape)
                raise RotavgError(f"the image size has changed: {size} after {columns}x{rows}")
        if not np.allclose(
            (self.camera.cx / columns, self.camera.cy / rows), 0.5, atol=_OFF_CENTRE
        ):
            raise RotavgError(f"the calibration is for another image size: not {columns}x{rows}")
        features = Features.of(left, self._settings.corners)
        if len(features.pixels) < MIN_POINTS:
            raise RotavgError(f"blank image: it has {len(features.pixels)} corners")
        return View(self.camera, left, features)

    def _stands(self, view: View, matches: Matches) -> bool:
        if len(matches.rows) < max(_STALE * len(view.rays), MIN_POINTS):
            return False
        new, old = (
            rays / np.linalg.norm(rays, axis=1, keepdims=True)
            for rays in (view.rays[matches.rows], self.camera.rays(matches.pixels))
        )
        if not self.camera.baseline:  # It needs parallax to tell a turn from a step to the side.
            turn = Rotation.align_vectors(old, new)[0]
            new = turn.apply(new) if turn.magnitude() < _TURN else new
        return bool(np.median(np.linalg.norm(new - old, axis=1)) < _STANDING)

    def _keep(self, keyframe: Keyframe) -> None:
        self.counts.keyframes += 1
        if self._loops:
            self._loops.remember(keyframe)

    def _edges(
        self, odometry: Odometry, near: dict[int, Motion], stamp_ns: int | None
    ) -> list[Edge]:
        loops = self._loops.close(odometry.newest) if self._loops else {}
        new, scale_variance = odometry.newest.key, odometry.scale_variance
        motions = {(old, new): motion for old, motion in near.items()}
        if odometry.has_own_unit:
            # An edge is in its parent's unit, and a loop was measured in the new keyframe's.
            scale_variance = 0.0
            motions |= {(new, old): motion.inverted() for old, motion in loops.items()}
        else:
            motions |= {(old, new): motion for old, motion in loops.items()}
        edges = [_edge(*ends, motion, scale_variance, stamp_ns) for ends, motion in motions.items()]
        self.pose @= pose_of_edge(edges[0])
        self.counts.edges += len(edges)
        self.counts.loops += len(loops)
        return edges


def _edge(
    source: int, target: int, motion: Motion, scale_variance: float, stamp_ns: int | None
) -> Edge:
    turn, shift = motion.old_T_new[:3, :3], motion.old_T_new[:3, 3]
    covariance, metric = motion.covariance.copy(), math.isfinite(scale_variance)
    rotation = Rotation.from_matrix(turn)
    covariance[3:, 3:] += _CALIBRATION**2 * np.outer(rotation.as_rotvec(), rotation.as_rotvec())
    covariance[:3, :3] += _CALIBRATION**2 * (shift @ shift) * np.eye(3)
    if metric:
        covariance[:3, :3] += scale_variance * np.outer(shift @ turn, shift @ turn)
    pose = rotation.as_quat(), shift if metric else None
    return Edge(source, target, *pose, covariance=covariance, stamp_ns=stamp_ns)


def _flow(view: View, matches: Matches) -> np.ndarray:
    return np.stack([matches.pixels, view.features.pixels[matches.rows]], axis=1)
