"""Roll, pitch and yaw, as users and some files give them."""

from collections.abc import Iterable


def quat_from_euler(roll: float, pitch: float, yaw: float) -> tuple[float, ...]:
    """The quaternion x y z w of R = Rz(yaw) Ry(pitch) Rx(roll), from radians."""
    from transforms3d.euler import euler2quat

    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w


def euler_from_quat(quat_xyzw: Iterable[float]) -> tuple[float, ...]:
    """The inverse of `quat_from_euler`."""
    from transforms3d.euler import quat2euler

    x, y, z, w = quat_xyzw
    return tuple(quat2euler((w, x, y, z)))
