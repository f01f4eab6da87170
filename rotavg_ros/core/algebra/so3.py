"""Rotations as unit quaternions, x y z w along the first axis.

SciPy's `Rotation` does the same, at many times the cost per call. `multiply`, `conjugate` and
`rotate` broadcast over any further axes.
"""

import numpy as np

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    x = aw * bx + ax * bw + ay * bz - az * by
    product = np.empty((4, *x.shape), x.dtype)
    product[0] = x
    product[1] = aw * by - ax * bz + ay * bw + az * bx
    product[2] = aw * bz + ax * by - ay * bx + az * bw
    product[3] = aw * bw - ax * bx - ay * by - az * bz
    return product


def conjugate(q: np.ndarray) -> np.ndarray:
    inverse = -q
    inverse[3] = q[3]
    return inverse


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ax, ay, az = a
    bx, by, bz = b
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def rotate(q: np.ndarray, v: np.ndarray) -> np.ndarray:
    twice = cross(q[:3], v)
    twice += twice
    return v + q[3] * twice + cross(q[:3], twice)


def squared_norm(v: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", v, v)


def exp(rotvec: np.ndarray) -> np.ndarray:
    theta = np.sqrt(squared_norm(rotvec)) + 1e-150
    q = np.empty((4, *theta.shape))
    q[:3] = rotvec * (np.sin(theta / 2) / theta)
    q[3] = np.cos(theta / 2)
    return q


def log(q: np.ndarray) -> np.ndarray:
    """The rotation vector, at most pi long; q and -q give the same."""
    sine = np.sqrt(squared_norm(q[:3])) + 1e-150
    return q[:3] * np.copysign(2 * np.arctan2(sine, np.abs(q[3])) / sine, q[3])


def angle(q: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(np.sqrt(squared_norm(q[:3])), np.abs(q[3]))


def matrices(q: np.ndarray) -> np.ndarray:
    """Rotation matrices, (n, 3, 3)."""
    return rotate(q[:, :, None], np.eye(3)[:, None, :]).transpose(1, 0, 2)


def skew(v: np.ndarray) -> np.ndarray:
    """Cross-product matrices, (n, 3, 3)."""
    return cross(v[:, :, None], np.eye(3)[:, None, :]).transpose(1, 0, 2)
