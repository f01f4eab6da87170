"""From one frame to its edges."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge, pose_of_edge
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.features import Features
from rotavg_ros.vision.loops import Loops
from rotavg_ros.vision.odometry import Keyframe, Odometry
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.settings import Tracking
from rotavg_ros.vision.two_view import MIN_DEPTHS, MIN_POINTS, Depths, Motion
from rotavg_ros.vision.view import View

_STANDING = np.radians(0.25)  # of median flow: some twenty times a match's noise
_TURN = np.radians(2.0)  # makes a keyframe even without parallax
_MAX_PIXELS = 600_000  # A larger image is halved: it is slow, and too soft for small patches.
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
    frames_unmatched: int = 0
    tracking_lost: int = 0


class FrontEnd:
    """`pose` is that of the newest keyframe by odometry alone. It stays put over a loss."""

    def __init__(self, camera: Camera, settings: Tracking) -> None:
        self.camera, self.counts = camera, Counts()
        self.pose = ORIGIN
        self._settings, self._loops = settings, Loops() if settings.loops else None
        self._odometry: Odometry | None = None
        self._candidate: Odometry | None = None  # a frame that fitted nothing, and may be a start
        self._shape: tuple[int, ...] | None = None  # of the images that have been tracked

    @property
    def has_own_unit(self) -> bool:
        """Whether its edges need the back-end's `monocular`."""
        return bool(self._odometry and self._odometry.has_own_unit)

    def track(
        self, key: int, stamp_ns: int | None, left: np.ndarray, partner: np.ndarray | None = None
    ) -> Tracked:
        """Take a frame's `Images`. One of no use raises `RotavgError`, and changes nothing."""
        self._check(left, partner)
        view, depths = _observe(self.camera, left, partner, self._settings.corners)
        for odometry in filter(None, (self._odometry, self._candidate)):
            last = odometry.newest
            if last.view.image.shape != view.image.shape:
                continue
            matches = view.search(last.view)
            if _stands(view, matches):
                self.counts.frames_standing += 1
                return Tracked([], self._flow(view, matches))
            if near := odometry.advance(key, view, depths, matches):
                if odometry is self._candidate:
                    self._start_part(last)
                self._odometry, self._candidate, self._shape = odometry, None, left.shape
                self._keep(odometry.newest)
                return Tracked(self._edges(odometry, near, stamp_ns), self._flow(view, matches))
        self._candidate = Odometry(self._settings, key, view, depths)
        self.counts.frames_unmatched += 1
        return Tracked()

    def _check(self, left: np.ndarray, partner: np.ndarray | None) -> None:
        kind = self.camera.partner
        if (partner is None) == bool(kind):
            raise RotavgError(f"no {kind} image" if kind else "a right image, but no baseline")
        rows, columns = self._shape or left.shape
        for image in (left, partner):
            if image is not None and image.shape != (rows, columns):
                size = "{1}x{0}".format(*image.shape)
                if image is partner and kind == "depth":
                    raise RotavgError(
                        f"the depths are not registered: {size}, not {columns}x{rows}"
                    )
                raise RotavgError(f"the image size has changed: {size} after {columns}x{rows}")
        self.camera.check_size(columns, rows)

    def _start_part(self, first: Keyframe) -> None:
        self.counts.frames_unmatched -= 1  # It has a match after all.
        self.counts.tracking_lost += self._odometry is not None
        if self._loops:
            self._loops.start_part()
        self._keep(first)

    def _flow(self, view: View, matches: Matches) -> np.ndarray:
        ends = np.stack([matches.pixels, view.features.pixels[matches.rows]], axis=1)
        return ends * self.camera.fx / view.camera.fx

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
        rectified_R_real = np.reshape(self.camera.turn, (3, 3))
        edges = [
            _edge(*ends, motion.in_axes(rectified_R_real), scale_variance, stamp_ns)
            for ends, motion in motions.items()
        ]
        self.pose @= pose_of_edge(edges[0])
        self.counts.edges += len(edges)
        self.counts.loops += len(loops)
        return edges


def _observe(
    camera: Camera, left: np.ndarray, partner: np.ndarray | None, corners: int
) -> tuple[View, Depths | None]:
    """The view, and its corners' depths if the partner image gives any."""
    while left.size > _MAX_PIXELS:
        camera, left = camera.halved(), cv2.pyrDown(left)
        if partner is not None:
            partner = partner[::2, ::2] if camera.has_depth else cv2.pyrDown(partner)
    features = Features.of(left, corners)
    if len(features.pixels) < MIN_POINTS:
        raise RotavgError(f"blank image: it has {len(features.pixels)} corners")
    view = View(camera, left, features)
    if partner is None:
        return view, None
    if camera.has_depth:
        depths = view.measured_depths(partner)
        if depths.clear.sum() < MIN_DEPTHS:
            raise RotavgError(f"no depth: the depth image has one for {depths.clear.sum()} corners")
    else:
        depths = view.stereo_depths(partner)
        if depths.clear.mean() < _WITH_DEPTH:
            raise RotavgError("no depth: the right image is blank, not rectified, or the left one")
    return view, depths


def _stands(view: View, matches: Matches) -> bool:
    if len(matches.rows) < max(_STALE * len(view.rays), MIN_POINTS):
        return False
    new, old = (
        rays / np.linalg.norm(rays, axis=1, keepdims=True)
        for rays in (view.rays[matches.rows], view.camera.rays(matches.pixels))
    )
    if not view.camera.partner:  # One camera needs parallax to tell a turn from a step aside.
        turn = Rotation.align_vectors(old, new)[0]
        new = turn.apply(new) if turn.magnitude() < _TURN else new
    return bool(np.median(np.linalg.norm(new - old, axis=1)) < _STANDING)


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
