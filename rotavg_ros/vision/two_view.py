"""The motion between two views, with its covariance. One fit serves every kind of edge.

The unknowns are the pose, and each point's inverse depth in the new view, which is eliminated.
Points that come with a depth make the translation metric. Without any, it has length 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2
from rotavg_ros.vision.patches import Matches

MIN_POINTS = 25  # Chance agreement among wrong matches reaches about half of this.
MIN_DEPTHS = 10  # of those points, which only have to add the length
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
        return replace(
            self, old_T_new=pose, covariance=covariance, depths=self.depths.scaled(factor)
        )

    def in_axes(self, own_R_other: np.ndarray) -> "Motion":
        """The same motion, of a camera that is fixed to this one and only turned against it."""
        own_T_other, both = pose_matrix(own_R_other, np.zeros(3)), np.kron(np.eye(2), own_R_other)
        pose = own_T_other.T @ self.old_T_new @ own_T_other
        return replace(self, old_T_new=pose, covariance=both.T @ self.covariance @ both)

    def inverted(self) -> "Motion":
        """From the new view to the old one. The matches and depths stay the new view's."""
        turn, shift = self.old_T_new[:3, :3], self.old_T_new[:3, 3]
        adjoint = np.block([[turn, np.cross(shift, turn.T).T], [np.zeros((3, 3)), turn]])
        covariance = adjoint @ self.covariance @ adjoint.T
        return replace(self, old_T_new=np.linalg.inv(self.old_T_new), covariance=covariance)


def refine(
    camera: Camera, rays: np.ndarray, matches: Matches, start: np.ndarray, depths: Depths | None
) -> Motion | None:
    """Gauss-Newton with Cauchy weights, from a rough pose."""
    if len(matches.rows) < MIN_POINTS:
        return None
    fit, pose = Fit(camera, rays, matches, depths), start.copy()
    gauge = np.zeros(6)
    for _ in range(_STEPS):
        if depths is None:
            pose[:3, 3] /= np.linalg.norm(pose[:3, 3]) or 1
            gauge[:3] = pose[:3, 3] @ pose[:3, :3]
        found, errors, jacobian = fit.at(pose)
        if depths is None and np.median(found.inverse) < 0:  # Epipolar lines have no sign.
            pose[:3, 3] *= -1
            found, errors, jacobian = fit.at(pose)
        squares = fit.squares(pose, found, errors)
        noise = fit.noise(squares)
        weighted = jacobian / (1 + squares / noise / _CAUCHY**2)[:, None, None]
        hessian = weighted.reshape(-1, 6).T @ jacobian.reshape(-1, 6)
        hessian += hessian.trace() * (np.outer(gauge, gauge) + _DAMPING * np.eye(6))
        pulls = np.einsum("nij,ni->nj", weighted, errors)
        step = np.linalg.solve(hessian, pulls.sum(axis=0))
        pose = pose @ pose_matrix(cv2.Rodrigues(step[3:])[0], step[:3])
        if step @ hessian @ step < noise:  # The step is within the pose's own uncertainty.
            break
    agree = squares < _GATE**2 * noise
    if agree.sum() < MIN_POINTS or (depths and fit.prior.known[agree].sum() < MIN_DEPTHS):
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

    def squares(self, old_T_new: np.ndarray, found: Depths, errors: np.ndarray) -> np.ndarray:
        """Each match's squared error, in sigmas, given what `at` has found."""
        # A point beyond infinity is a wrong match, or moves.
        squares = (errors**2).sum(axis=1) + np.minimum(found.inverse, 0) ** 2 * found.weight
        # A wall fits as well from behind the old camera, if that is turned by 180°.
        is_behind = self.rays @ old_T_new[2, :3] + found.inverse * old_T_new[2, 3] <= 0
        return np.where(is_behind, np.maximum(squares, (_GATE * _MAX_NOISE) ** 2), squares)

    def noise(self, squares: np.ndarray) -> float:
        """The factor on the matches' variances that these errors show."""
        usual = np.take(_MEDIAN_SQUARE, self.prior.known.astype(int))
        return float(np.clip(np.median(squares / usual), _MAX_NOISE**-2, _MAX_NOISE**2))


def robust_costs(fits: Sequence[tuple[Fit, np.ndarray | None]]) -> np.ndarray:
    """The Cauchy cost (fits, matches) of the same matches under several fits, each at its pose.

    All outliers cost the same. Without a pose, every match is one.
    """
    squares, noise = np.full((len(fits), len(fits[0][0].rays)), np.inf), _MAX_NOISE**2
    for row, (fit, pose) in enumerate(fits):
        if pose is not None:
            squares[row] = fit.squares(pose, *fit.at(pose)[:2])
            noise = min(noise, fit.noise(squares[row]))
    return np.log1p(np.minimum(squares / noise, _GATE**2) / _CAUCHY**2)


def pose_matrix(turn: np.ndarray, shift: np.ndarray) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = turn, shift.ravel()
    return pose
