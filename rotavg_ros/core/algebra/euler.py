"""Roll, pitch and yaw, as users and some files give them."""


def quat_from_euler(roll: float, pitch: float, yaw: float) -> tuple[float, ...]:
    """The quaternion x y z w of R = Rz(yaw) Ry(pitch) Rx(roll), from radians."""
    from transforms3d.euler import euler2quat

    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w
