"""The motion between two views, with its covariance. One fit serves every kind of edge.

The unknowns are the pose, and each point's inverse depth in the new view, which is eliminated.
Points that come with a depth make the translation metric. Without any, it has length 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.patches import Matches

MIN_POINTS = 25  # Chance agreement among wrong matches reaches about half of this.
_RANSAC_PIXELS = 1.0  # from the epipolar line; depths add their own errors, and get twice as much
_CONFIDENCE = 0.999
_DRAWS = 200  # enough when 40% of the matches are right
_STEPS = 10
_DAMPING = 1e-12  # keeps a direction that no point measures finite, with a huge variance
_CAUCHY = 2.4  # sigmas at which a point has half its weight: 95% efficient on Gaussian errors
_GATE = 4.0  # sigmas within which a point agrees
_MEDIAN_SQUARE = 0.455, 1.386  # of a Gaussian error in one dimension, and in two
_MAX_NOISE = 3.0  # times the matches' own sigmas; beyond it, no one motion explains them
_REGION = 0.2  # radians: points this close share errors, such as the lens's or a moving car's


class Depths(NamedTuple):
    """Inverse depths, and the inverses of their variances: 0 where nothing is known."""

    inverse: np.ndarray
    weight: np.ndarray

    @staticmethod
    def unknown(count: int) -> "Depths":
        return Depths(np.zeros(count), np.zeros(count))

    @property
    def known(self) -> np.ndarray:
        return self.weight > 0

    @property
    def clear(self) -> np.ndarray:
        """Which points are surely nearer than infinity."""
        return self.inverse * np.sqrt(self.weight) > _GATE

    def scaled(self, factor: float) -> "Depths":
        """In a world that is `factor` times as large."""
        return Depths(self.inverse / factor, self.weight * factor**2)

    def or_better(self, other: "Depths") -> "Depths":
        return Depths(*np.where(other.weight > self.weight, other, self))


@dataclass(frozen=True, eq=False)
class Motion:
    """`covariance` is as an edge's. `matches` are those that agree, and `depths` theirs."""

    old_T_new: np.ndarray
    covariance: np.ndarray
    matches: Matches
    depths: Depths

    def scaled(self, factor: float) -> "Motion":
        pose, units = self.old_T_new.copy(), np.repeat([factor, 1], 3)
        pose[:3, 3] *= factor
        covariance = self.covariance * np.outer(units, units)
        return Motion(pose, covariance, self.matches, self.depths.scaled(factor))

    def in_axes(self, own_R_other: np.ndarray) -> "Motion":
        """The same motion, of a camera that is fixed to this one and only turned against it."""
        own_T_other, both = _pose(own_R_other, np.zeros(3)), np.kron(np.eye(2), own_R_other)
        pose = own_T_other.T @ self.old_T_new @ own_T_other
        return Motion(pose, both.T @ self.covariance @ both, self.matches, self.depths)

    def inverted(self) -> "Motion":
        """From the new view to the old one. The matches and depths stay the new view's."""
        turn, shift = self.old_T_new[:3, :3], self.old_T_new[:3, 3]
        adjoint = np.block([[turn, np.cross(shift, turn.T).T], [np.zeros((3, 3)), turn]])
        covariance = adjoint @ self.covariance @ adjoint.T
        return Motion(np.linalg.inv(self.old_T_new), covariance, self.matches, self.depths)


def measure(
    camera: Camera, rays: np.ndarray, matches: Matches, depths: Depths | None = None
) -> Motion | None:
    """The motion that takes the new view's `rays` to their `matches`, if enough of them agree."""
    if len(matches.rows) < MIN_POINTS:
        return None
    if depths is None:
        start = _from_epipolar_lines(camera, rays, matches)
    else:
        start = _from_points(camera, rays, matches.where(depths.known[matches.rows]), depths)
    return None if start is None else refine(camera, rays, matches, start, depths)


def _from_epipolar_lines(camera: Camera, rays: np.ndarray, matches: Matches) -> np.ndarray | None:
    new = camera.pixels(rays[matches.rows])
    essential, _ = cv2.findEssentialMat(
        new, matches.pixels, camera.matrix, cv2.RANSAC, _CONFIDENCE, _RANSAC_PIXELS
    )
    if essential is None or not np.isfinite(essential).all():
        return None
    *turns, direction = cv2.decomposeEssentialMat(essential[:3])
    return _pose(max(turns, key=np.trace), direction)  # The other turns the camera around.


def _from_points(
    camera: Camera, rays: np.ndarray, matches: Matches, depths: Depths
) -> np.ndarray | None:
    if len(matches.rows) < MIN_POINTS:
        return None
    # A point that cannot be told from infinity is put one sigma from it.
    inverse = np.maximum(depths.inverse[matches.rows], depths.weight[matches.rows] ** -0.5)
    found, turn, shift, agreeing = cv2.solvePnPRansac(
        rays[matches.rows] / inverse[:, None],
        matches.pixels,
        camera.matrix,
        None,
        iterationsCount=_DRAWS,
        reprojectionError=2 * _RANSAC_PIXELS,
        confidence=_CONFIDENCE,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found or len(agreeing) < MIN_POINTS / 2 or not np.isfinite([turn, shift]).all():
        return None
    return _pose(cv2.Rodrigues(turn)[0], shift)


def refine(
    camera: Camera, rays: np.ndarray, matches: Matches, start: np.ndarray, depths: Depths | None
) -> Motion | None:
    """Gauss-Newton with Cauchy weights, from a rough pose."""
    if len(matches.rows) < MIN_POINTS:
        return None
    fit, pose = Fit(camera, rays, matches, depths), start.copy()
    usual = np.take(_MEDIAN_SQUARE, fit.prior.known.astype(int))
    gauge = np.zeros(6)
    for _ in range(_STEPS):
        if depths is None:
            pose[:3, 3] /= np.linalg.norm(pose[:3, 3]) or 1
            gauge[:3] = pose[:3, 3] @ pose[:3, :3]
        found, errors, jacobian = fit.at(pose)
        if depths is None and np.median(found.inverse) < 0:  # Epipolar lines have no sign.
            pose[:3, 3] *= -1
            found, errors, jacobian = fit.at(pose)
        # A point beyond infinity is a wrong match, or moves.
        squares = (errors**2).sum(axis=1) + np.minimum(found.inverse, 0) ** 2 * found.weight
        noise = np.clip(np.median(squares / usual), _MAX_NOISE**-2, _MAX_NOISE**2)
        weighted = jacobian / (1 + squares / noise / _CAUCHY**2)[:, None, None]
        hessian = weighted.reshape(-1, 6).T @ jacobian.reshape(-1, 6)
        hessian += hessian.trace() * (np.outer(gauge, gauge) + _DAMPING * np.eye(6))
        pulls = np.einsum("nij,ni->nj", weighted, errors)
        step = np.linalg.solve(hessian, pulls.sum(axis=0))
        pose = pose @ _pose(cv2.Rodrigues(step[3:])[0], step[:3])
        if step @ hessian @ step < noise:  # The step is within the pose's own uncertainty.
            break
    agree = squares < _GATE**2 * noise
    if agree.sum() < MIN_POINTS or (depths and fit.prior.known[agree].sum() < MIN_POINTS):
        return None
    shared = _jackknife(fit.rays, hessian, weighted.swapaxes(1, 2) @ jacobian, pulls)
    kept, result = matches.where(agree), Depths.unknown(len(rays))
    result.inverse[kept.rows], result.weight[kept.rows] = (part[agree] for part in found)
    root = np.linalg.inv(
        np.linalg.cholesky(hessian)
    )  # Its square is a covariance, however rounded.
    return Motion(pose, noise * root.T @ root + shared, kept, result)


def _jackknife(
    rays: np.ndarray, hessian: np.ndarray, shares: np.ndarray, pulls: np.ndarray
) -> np.ndarray:
    """The covariance from errors that neighbours share: how far the pose moves without a region."""
    cells = np.floor(rays[:, :2] / _REGION) @ (1, 1j)
    members = (np.unique(cells)[:, None] == cells).astype(float)
    without = hessian - (members @ shares.reshape(-1, 36)).reshape(-1, 6, 6)
    moves = np.linalg.solve(without, (members @ pulls)[:, :, None])[:, :, 0]
    return moves.T @ moves


class Fit:
    """The matches' errors as a function of the pose alone, each point at its best depth."""

    def __init__(
        self, camera: Camera, rays: np.ndarray, matches: Matches, depths: Depths | None = None
    ) -> None:
        self.rays, self._seen = rays[matches.rows], camera.rays(matches.pixels)[:, :2]
        self.prior = Depths(*(part[matches.rows] for part in depths or Depths.unknown(len(rays))))
        whiten = np.linalg.inv(np.linalg.cholesky(matches.covariances)) * (camera.fx, camera.fy)
        # Takes a point of depth 1 in the old view to its error, in sigmas.
        self._miss = np.concatenate([whiten, -whiten @ self._seen[:, :, None]], axis=2)

    def at(self, old_T_new: np.ndarray) -> tuple[Depths, np.ndarray, np.ndarray]:
        """Depths; errors (n, 3), the last of them the depth's; and their slopes, negated."""
        turn, shift, prior = old_T_new[:3, :3], old_T_new[:3, 3], self.prior
        far = self.rays @ turn.T
        offset, along = np.einsum("nij,nj->ni", self._miss, far), self._miss @ shift
        inverse = prior.inverse
        for _ in range(2):  # The error is linear in the inverse depth, but for this divisor.
            z = np.maximum(far[:, 2] + inverse * shift[2], 0.1)
            held = prior.weight * z**2
            pull = held * prior.inverse - np.einsum("ni,ni->n", along, offset)
            inverse = pull / (held + np.einsum("ni,ni->n", along, along) + 1e-12)
        z = np.maximum(far[:, 2] + inverse * shift[2], 0.1)[:, None]
        miss = (offset + inverse[:, None] * along) / z
        slope = self._miss / z[:, :, None]
        slope[:, :, 2] -= miss / z
        root = np.sqrt(prior.weight)
        errors, by_depth = np.c_[miss, root * (inverse - prior.inverse)], np.c_[slope @ shift, root]
        slope = (slope.reshape(-1, 3) @ turn).reshape(-1, 2, 3)
        jacobian = np.zeros((len(z), 3, 6))
        jacobian[:, :2, :3] = -slope * inverse[:, None, None]
        jacobian[:, :2, 3:] = np.cross(slope, self.rays[:, None])
        weight = np.einsum("ni,ni->n", by_depth, by_depth) + 1e-12
        jacobian -= (by_depth / weight[:, None])[:, :, None] * (by_depth[:, None] @ jacobian)
        return Depths(inverse, weight), errors, jacobian


def _pose(turn: np.ndarray, shift: np.ndarray) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = turn, shift.ravel()
    return pose
