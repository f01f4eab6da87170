"""Rotations as unit (Hamilton) quaternions, x y z w along the first axis.

    q = (u, w) = (sin(θ/2) axis, cos(θ/2))        the rotation by θ; -q is the same rotation
    exp(θ axis) = q,   log(q) = θ axis            GTSAM's `Rot3.Expmap` and `Rot3.Logmap`
    rotate(q, v) = v + 2 w cross(u, v) + 2 cross(u, cross(u, v))

Quaternions are (4, ...) and vectors (3, ...). Further axes broadcast. SciPy's `Rotation` does the
same, at many times the cost per call.

On short arrays, NumPy's overhead per call outweighs the arithmetic. There, `multiply`, `cross` and
`rotate` form all products of components at once, and combine them with a table of coefficients.
"""

import numpy as np

IDENTITY = np.array([0.0, 0.0, 0.0, 1.0])
_EYE = np.eye(3)
_TABLE_BELOW = 1500  # columns; on more, the products with zero cost more than the calls saved
_ROTATION_TABLE_BELOW = _TABLE_BELOW // 4  # columns; this table has 48 products, not 16
_EINSUM_ABOVE = 1500  # numbers; `einsum` is slower to start, but makes no temporary array
_TINY_ANGLE = 1e-150  # rad; avoids 0 / 0 at the identity, and is lost in any real angle


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The composition a b, as in world_R_j = multiply(world_R_i, i_R_j)."""
    if _table_is_faster(a, b):
        return _PRODUCT_TABLE @ (a[:, None] * b).reshape(16, -1)
    return _multiply_by_components(a, b)


def _multiply_by_components(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    ax, ay, az, aw = a
    bx, by, bz, bw = b
    x = aw * bx + ax * bw + ay * bz - az * by
    product = np.empty((4, *x.shape), x.dtype)
    product[0] = x
    product[1] = aw * by - ax * bz + ay * bw + az * bx
    product[2] = aw * bz + ax * by - ay * bx + az * bw
    product[3] = aw * bw - ax * bx - ay * by - az * bz
    return product


def _table_is_faster(a: np.ndarray, b: np.ndarray, below: int = _TABLE_BELOW) -> bool:
    return a.ndim == b.ndim == 2 and max(a.shape[1], b.shape[1]) < below and a.dtype == float


def conjugate(q: np.ndarray) -> np.ndarray:
    """The inverse rotation."""
    inverse = -q
    inverse[3] = q[3]
    return inverse


def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if _table_is_faster(a, b):
        return _CROSS_TABLE @ (a[:, None] * b).reshape(9, -1)
    ax, ay, az = a
    bx, by, bz = b
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])


def rotate(q: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The vectors v turned by q, as in v_a = rotate(a_R_b, v_b)."""
    if _table_is_faster(q, v, _ROTATION_TABLE_BELOW):
        products = (q[:, None] * q)[:, :, None] * v  # (4, 4, 3, n)
        return v + _ROTATION_TABLE @ products.reshape(48, -1)
    twice_cross = cross(q[:3], v)
    twice_cross += twice_cross
    return v + q[3] * twice_cross + cross(q[:3], twice_cross)


def squared_norm(v: np.ndarray) -> np.ndarray:
    """The sum of squares over the first axis."""
    if v.size > _EINSUM_ABOVE:
        return np.einsum("i...,i...->...", v, v)
    return np.add.reduce(v * v)


def exp(rotvec: np.ndarray) -> np.ndarray:
    """The quaternions of rotation vectors in radians."""
    theta = np.sqrt(squared_norm(rotvec)) + _TINY_ANGLE
    q = np.empty((4, *theta.shape))
    q[:3] = rotvec * (np.sin(theta / 2) / theta)
    q[3] = np.cos(theta / 2)
    return q


def log(q: np.ndarray) -> np.ndarray:
    """The rotation vector, at most pi long; q and -q give the same."""
    half_sine = np.sqrt(squared_norm(q[:3])) + _TINY_ANGLE  # sin(θ/2)
    theta = 2 * np.arctan2(half_sine, np.abs(q[3]))
    return q[:3] * np.copysign(theta / half_sine, q[3])


def angle(q: np.ndarray) -> np.ndarray:
    """θ, from 0 to pi."""
    return 2 * np.arctan2(np.sqrt(squared_norm(q[:3])), np.abs(q[3]))


def upright(up: np.ndarray) -> np.ndarray:
    """(4, 1): the shortest rotation that takes one direction, (3, 1), to the z axis."""
    x, y, z = up[:, 0]
    quat = np.array([[y + 1e-12], [-x], [0], [np.linalg.norm(up) + z]])
    return quat / np.linalg.norm(quat)


def matrices(q: np.ndarray) -> np.ndarray:
    """Rotation matrices, (n, 3, 3), from (4, n)."""
    products = (q[:, None] * q).reshape(16, -1)
    return (products.T @ _MATRIX_TABLE).reshape(-1, 3, 3) + _EYE


def nearest_matrices(matrices: np.ndarray) -> np.ndarray:
    """The rotation matrices that are nearest to any others, (n, 3, 3)."""
    u, _, vt = np.linalg.svd(matrices)
    u[:, :, 2] *= np.linalg.det(u @ vt)[:, None]
    return u @ vt


def nearest(matrices: np.ndarray) -> np.ndarray:
    """The same as quaternions, (4, n)."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(nearest_matrices(matrices)).as_quat().T.copy()


def skew(v: np.ndarray) -> np.ndarray:
    """Cross-product matrices, (n, 3, 3), from (3, n): skew(v) @ x = cross(v, x)."""
    return cross(v[:, :, None], _EYE[:, None, :]).transpose(1, 0, 2)


def _tables() -> tuple[np.ndarray, ...]:
    """Each operation's coefficients, from its action on unit vectors."""
    units = np.eye(4)
    product = _multiply_by_components(units[:, :, None], units[:, None])  # (4, 4, 4)
    levi_civita = cross(_EYE[:, :, None], _EYE[:, None])  # (3, 3, 3)
    double_cross = np.einsum("iam,mbj->iabj", levi_civita, levi_civita)
    rotation = np.zeros((3, 4, 4, 3))  # rotate(q, v) - v, in the components of q, q and v
    rotation[:, 3, :3] = 2 * levi_civita  # 2 w cross(u, v)
    rotation[:, :3, :3] = 2 * double_cross  # 2 cross(u, cross(u, v))
    matrix = rotation.transpose(1, 2, 0, 3)  # R - I, with the components of q and q first
    return (
        product.reshape(4, 16),
        levi_civita.reshape(3, 9),
        rotation.reshape(3, 48),
        matrix.reshape(16, 9),
    )


_PRODUCT_TABLE, _CROSS_TABLE, _ROTATION_TABLE, _MATRIX_TABLE = _tables()
