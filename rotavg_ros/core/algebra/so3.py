"""Rotations as unit quaternions, x y z w along the first axis.

SciPy's `Rotation` does the same, at many times the cost per call. `multiply`, `conjugate` and
`rotate` broadcast over any further axes.
"""

import numpy as np

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])
_EYE = np.eye(3)
_FEW = 1500  # rotations; a table of 48 products pays only for a quarter as many


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if _few(a, b):
        return _PRODUCT @ (a[:, None] * b).reshape(16, -1)
    return _multiply(a, b)


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    x = aw * bx + ax * bw + ay * bz - az * by
    product = np.empty((4, *x.shape), x.dtype)
    product[0] = x
    product[1] = aw * by - ax * bz + ay * bw + az * bx
    product[2] = aw * bz + ax * by - ay * bx + az * bw
    product[3] = aw * bw - ax * bx - ay * by - az * bz
    return product


def _few(a: np.ndarray, b: np.ndarray, most: int = _FEW) -> bool:
    """Whether calls cost more than arithmetic, so that one product with a table is faster."""
    return a.ndim == b.ndim == 2 and max(a.shape[1], b.shape[1]) < most and a.dtype == float


def conjugate(q: np.ndarray) -> np.ndarray:
    inverse = -q
    inverse[3] = q[3]
    return inverse


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if _few(a, b):
        return _CROSS @ (a[:, None] * b).reshape(9, -1)
    ax, ay, az = a
    bx, by, bz = b
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def rotate(q: np.ndarray, v: np.ndarray) -> np.ndarray:
    if _few(q, v, _FEW // 4):
        return v + _ROTATION @ ((q[:, None] * q)[:, :, None] * v).reshape(48, -1)
    twice = cross(q[:3], v)
    twice += twice
    return v + q[3] * twice + cross(q[:3], twice)


def squared_norm(v: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", v, v) if v.size > _FEW else np.add.reduce(v * v)


def exp(rotvec: np.ndarray) -> np.ndarray:
    theta = np.sqrt(squared_norm(rotvec)) + 1e-150
    q = np.empty((4, *theta.shape))
    q[:3] = rotvec * (np.sin(theta / 2) / theta)
    q[3] = np.cos(theta / 2)
    return q


def exp_small(rotvec: np.ndarray) -> np.ndarray:
    """`exp` for small angles, without the sines."""
    return np.concatenate([rotvec / 2, 1 - squared_norm(rotvec)[None] / 8])


def log(q: np.ndarray) -> np.ndarray:
    """The rotation vector, at most pi long; q and -q give the same."""
    sine = np.sqrt(squared_norm(q[:3])) + 1e-150
    return q[:3] * np.copysign(2 * np.arctan2(sine, np.abs(q[3])) / sine, q[3])


def angle(q: np.ndarray) -> np.ndarray:
    return 2 * np.arctan2(np.sqrt(squared_norm(q[:3])), np.abs(q[3]))


def matrices(q: np.ndarray) -> np.ndarray:
    """Rotation matrices, (n, 3, 3)."""
    return ((q[:, None] * q).reshape(16, -1).T @ _MATRIX).reshape(-1, 3, 3) + _EYE


def skew(v: np.ndarray) -> np.ndarray:
    """Cross-product matrices, (n, 3, 3)."""
    return cross(v[:, :, None], _EYE[:, None, :]).transpose(1, 0, 2)


def _tables() -> tuple[np.ndarray, ...]:
    """The products' coefficients, from their action on unit vectors."""
    unit = np.eye(4)
    product, crossed = (
        _multiply(unit[:, :, None], unit[:, None]),
        cross(_EYE[:, :, None], _EYE[:, None]),
    )
    turn = np.zeros((3, 4, 4, 3))  # rotate(q, v) - v, in q, q and v
    turn[:, 3, :3], turn[:, :3, :3] = 2 * crossed, 2 * np.einsum("iam,mbj->iabj", crossed, crossed)
    return (
        product.reshape(4, 16),
        crossed.reshape(3, 9),
        turn.reshape(3, 48),
        turn.transpose(1, 2, 0, 3).reshape(16, 9),
    )


_PRODUCT, _CROSS, _ROTATION, _MATRIX = _tables()
