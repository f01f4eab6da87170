"""Roll, pitch and yaw, as users and some files give them."""


def quat_from_euler(roll: float, pitch: float, yaw: float) -> tuple[float, ...]:
    """x y z w, from radians about the fixed axes."""
    from transforms3d.euler import euler2quat

    w, x, y, z = euler2quat(roll, pitch, yaw).tolist()
    return x, y, z, w
