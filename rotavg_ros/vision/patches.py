"""Find small patches of one image again in another, to a fraction of a pixel.

A patch may be stretched, sheared and lit differently. Tracking that only shifts it is biased
wherever it grows, which is everywhere when driving forward. A warp is a 2x3 matrix that takes an
offset (x, y, 1) from the patch's centre to a pixel.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.formats.images.opencv import cv2

RADIUS = 4  # pixels
_STEPS = 5
_MIN_CORRELATION = 0.8
_SHAPE_SIGMA = 0.3  # of a change of shape in one step, which holds what the texture leaves free
_FLOOR = 0.05  # pixels: interpolation and rectification leave about this much
_SIDE = 2 * RADIUS + 1
_Y, _X = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
_OFFSETS = np.array([_X, _Y, np.ones(_SIDE**2)], np.float32)
_MEAN = np.full(_SIDE**2, _SIDE**-2, np.float32)


class Matches(NamedTuple):
    """Which points were found, at what pixels, and with what 2x2 covariances."""

    rows: np.ndarray
    pixels: np.ndarray
    covariances: np.ndarray

    def where(self, keep: np.ndarray) -> "Matches":
        return Matches(*(array[keep] for array in self))


def smoothed(image: np.ndarray) -> np.ndarray:
    """An image as patches are taken from it: without the detail that interpolation distorts."""
    return cv2.GaussianBlur(image.astype(np.float32), (3, 3), 0.6)


def warps_to(pixels: np.ndarray, scales: np.ndarray | float = 1.0) -> np.ndarray:
    warps = np.zeros((len(pixels), 2, 3), np.float32)
    warps[:, 0, 0] = warps[:, 1, 1] = scales
    warps[:, :, 2] = pixels
    return warps


class Patches:
    """Inverse compositional alignment: what is costly is done once, for all images searched."""

    def __init__(self, image: np.ndarray, pixels: np.ndarray) -> None:
        warps = warps_to(pixels)
        self._looks, contrast = _normalised(_sample(image, warps))
        slopes = [
            _sample(image, warps_to(pixels + half)) - _sample(image, warps_to(pixels - half))
            for half in np.eye(2) / 2
        ]
        slope = np.stack(slopes, axis=1) / contrast[:, None, None]
        jacobian = (slope[:, :, None] * _OFFSETS).reshape(len(pixels), 6, _SIDE**2)
        # Changes of brightness and contrast say nothing about the warp.
        jacobian -= (jacobian @ _MEAN)[:, :, None]
        jacobian -= (jacobian @ self._looks[:, :, None]) * self._looks[:, None]
        hold = (1 - _MIN_CORRELATION) / _SIDE / np.tile([_SHAPE_SIGMA, _SHAPE_SIGMA, _SIDE], 2) ** 2
        inverse = np.linalg.inv(jacobian @ jacobian.swapaxes(1, 2) + np.diag(hold))
        self._solver = inverse.astype(np.float32) @ jacobian
        self._spread = inverse[:, 2::3, 2::3]

    def correlations(self, image: np.ndarray, index: np.ndarray, warps: np.ndarray) -> np.ndarray:
        """How well the patches `index` fit under each of several sets of warps, from -1 to 1."""
        seen = _normalised(_sample(image, warps.reshape(-1, 2, 3)))[0]
        return np.einsum("snp,np->sn", seen.reshape(len(warps), len(index), -1), self._looks[index])

    def find(self, image: np.ndarray, index: np.ndarray, warps: np.ndarray) -> Matches:
        """Align the patches `index`, from warps that are right to a pixel or two."""
        looks, solver, warps = self._looks[index], self._solver[index], warps.copy()
        for _ in range(_STEPS):
            misfit = _normalised(_sample(image, warps))[0] - looks
            warps -= warps[:, :, :2] @ (solver @ misfit[:, :, None]).reshape(-1, 2, 3)
        shapes, pixels = warps[:, :, :2].astype(float), warps[:, :, 2].astype(float)
        squares = np.einsum("np,np->n", misfit, misfit)  # 2 - 2 * correlation
        # Neighbouring pixels share their errors: a patch has about one free one for each row.
        spread = self._spread[index] * (squares / _SIDE)[:, None, None]
        covariances = shapes @ spread @ shapes.swapaxes(1, 2) + _FLOOR**2 * np.eye(2)
        reach = RADIUS * np.abs(shapes).sum(axis=2)
        inside = ((pixels >= reach) & (pixels < image.shape[::-1] - reach - 1)).all(axis=1)
        return Matches(index, pixels, covariances).where(
            inside & (squares < 2 - 2 * _MIN_CORRELATION)
        )


def _sample(image: np.ndarray, warps: np.ndarray) -> np.ndarray:
    if not len(warps):
        return np.empty((0, _SIDE**2), np.float32)
    x, y = warps[:, 0] @ _OFFSETS, warps[:, 1] @ _OFFSETS
    return cv2.remap(image, x, y, cv2.INTER_LINEAR)


def _normalised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With mean 0 and length 1, and the length before. A flat patch stays short."""
    values -= (values @ _MEAN)[:, None]
    contrast = np.sqrt(np.einsum("np,np->n", values, values) + 1)
    values /= contrast[:, None]
    return values, contrast
