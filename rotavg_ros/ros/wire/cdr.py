"""Large or frequent messages as CDR bytes, which is many times faster than rclpy's objects."""

import struct
from types import SimpleNamespace
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from nav_msgs.msg import Odometry
from rclpy.serialization import deserialize_message, serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.intake.stamps import SECOND_NS

_LITTLE_ENDIAN = b"\x00\x01\x00\x00"
_PLACEHOLDER = (1.25e300, -2.5e300, 3.75e300)


def odometry_view(raw: bytes) -> Any:
    """What an edge needs of a nav_msgs/Odometry: all but the twist."""
    if raw[:2] != _LITTLE_ENDIAN[:2]:
        return deserialize_message(raw, Odometry)
    body, names, at = raw[len(_LITTLE_ENDIAN) :], [], 8
    try:
        for _ in range(2):
            at += -at % 4 + 4
            (size,) = struct.unpack_from("<I", body, at - 4)
            names.append(body[at : at + size].partition(b"\0")[0].decode())
            at += size
        at += -at % 8
        x, y, z, qx, qy, qz, qw = struct.unpack_from("<7d", body, at)
        covariance = np.frombuffer(body, "<f8", 36, at + 56)
    except UnicodeError:
        raise RotavgError("unreadable message: a key is not UTF-8") from None
    except (struct.error, ValueError):
        raise RotavgError("unreadable message: it is cut off") from None
    sec, nanosec = struct.unpack_from("<iI", body)
    part = SimpleNamespace
    pose = part(position=part(x=x, y=y, z=z), orientation=part(x=qx, y=qy, z=qz, w=qw))
    return part(
        header=part(stamp=part(sec=sec, nanosec=nanosec), frame_id=names[0]),
        child_frame_id=names[1],
        pose=part(pose=pose, covariance=covariance),
    )


def stamped_bytes(stamp_ns: int, frames: list[str], pose: Poses, in_list: bool = False) -> bytes:
    """A PoseStamped or, with two frames, a TransformStamped; `in_list` makes that a TFMessage."""
    sec, nanosec = divmod(stamp_ns, SECOND_NS)
    start = struct.pack("<I", 1) * in_list + struct.pack("<2I", sec % 2**32, nanosec)
    for frame in frames:
        start += bytes(-len(start) % 4) + _string(frame)
    numbers = struct.pack("<7d", *pose.t.tolist(), *pose.R.tolist())
    return _LITTLE_ENDIAN + start + bytes(-len(start) % 8) + numbers


def _string(text: str) -> bytes:
    encoded = text.encode() + b"\0"
    return struct.pack("<I", len(encoded)) + encoded


def path_bytes(frame: str, stamps_ns: np.ndarray, poses: Poses) -> bytes:
    """A nav_msgs/Path, stamped as its last pose."""
    text = _string(frame)
    header_size = 8 + len(text)
    pose_at = header_size + -header_size % 8
    rows = np.zeros((poses.size, pose_at + 56), np.uint8)
    rows[:, :8].view("<i4")[:] = np.column_stack(np.divmod(stamps_ns, SECOND_NS))
    rows[:, 8:header_size] = np.frombuffer(text, np.uint8)
    rows[:, pose_at:].view("<f8")[:] = np.concatenate([poses.t, poses.R]).T
    start = (rows[-1, :8].tobytes() if poses.size else bytes(8)) + text
    start += bytes(-len(start) % 4) + struct.pack("<I", poses.size)
    if not poses.size:
        return _LITTLE_ENDIAN + start
    # Only the first row may begin off a multiple of eight, and so needs padding of its own.
    start += rows[0, :header_size].tobytes()
    return b"".join([_LITTLE_ENDIAN, start, bytes(-len(start) % 8), rows.ravel()[pose_at:].data])


def path_poses(raw: bytes) -> tuple[np.ndarray, Poses]:
    """The stamps and poses in a Path that `path_bytes` wrote."""
    body = memoryview(raw)[len(_LITTLE_ENDIAN) :]
    header_size = 12 + struct.unpack_from("<I", body, 8)[0]
    start = header_size + -header_size % 4 + 4
    (count,) = struct.unpack_from("<I", body, start - 4)
    pose_at, rest = header_size + -header_size % 8, start + header_size
    joined = b"".join([body[start : start + 8], bytes(pose_at - 8), body[rest + -rest % 8 :]])
    rows = np.frombuffer(joined, np.uint8)[: count * (pose_at + 56)].reshape(count, pose_at + 56)
    stamps, numbers = rows[:, :8].copy().view("<i4"), rows[:, pose_at:].copy().view("<f8").T
    return stamps.astype(np.int64) @ [SECOND_NS, 1], Poses(numbers[3:], numbers[:3])


def marker_bytes(markers: list[tuple[Marker, np.ndarray]]) -> bytes:
    """A MarkerArray of markers, each with its (n, 3) points.

    Marker's fields differ between distributions, so ROS writes it around one placeholder point.
    Points are a multiple of eight bytes long: exchanging them leaves all else aligned.
    """
    x, y, z = _PLACEHOLDER
    for marker, _ in markers:
        marker.points = [Point(x=x, y=y, z=z)]
    template = serialize_message(MarkerArray(markers=[marker for marker, _ in markers]))
    first, *rests = template.split(struct.pack("<I3d", 1, *_PLACEHOLDER))
    parts = [first]
    for (_, points), rest in zip(markers, rests, strict=True):
        parts += [struct.pack("<I", len(points)), points.astype("<f8").tobytes(), rest]
    return b"".join(parts)
