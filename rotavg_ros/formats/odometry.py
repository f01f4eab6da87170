"""Edges as `nav_msgs/Odometry`, whether the message is rclpy's or rosbags', and their stamps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE, Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.results import Trajectory
from rotavg_ros.intake.drive_keys import key_from_text
from rotavg_ros.intake.stamps import nanoseconds

FRAME_PERIOD_NS = 100_000_000  # 10 Hz, as in KITTI
_MAX_FRAME_NUMBER = 10**7


def numbers(message: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The quaternion and translation of a Pose or a Transform, unchecked."""
    if hasattr(message, "position"):
        q, t = message.orientation, message.position
    else:
        q, t = message.rotation, message.translation
    return (q.x, q.y, q.z, q.w), (t.x, t.y, t.z)


def checked_pose(message: Any) -> Poses:
    """A Pose or a Transform, held to the same rules as an edge."""
    return pose_of_edge(Edge(0, 1, *numbers(message)))


def static_link(link: Any) -> tuple[str, str, Poses]:
    """The parent, the child and the pose of a TransformStamped."""
    try:
        return link.header.frame_id, link.child_frame_id, checked_pose(link.transform)
    except RotavgError as error:
        raise RotavgError(f"a static transform is not valid: {error}") from None


def edge_from_odometry(message: Any) -> Edge:
    """A stamp of zero is one that was never set."""
    return Edge(
        key_from_text(message.header.frame_id),
        key_from_text(message.child_frame_id),
        *numbers(message.pose.pose),
        covariance=message.pose.covariance,
        stamp_ns=nanoseconds(message.header.stamp) or None,
    )


def prior_from_odometry(message: Any, name: Callable[[Key], Key]) -> Prior:
    """The linear twist holds the offset. `name` gives the key that a keyframe has in the graph."""
    (quat, position), offset = numbers(message.pose.pose), message.twist.twist.linear
    key, covariance = name(key_from_text(message.child_frame_id)), message.pose.covariance
    return Prior(key, position, quat, covariance=covariance, offset=(offset.x, offset.y, offset.z))


def odometry_covariance(edge: Edge) -> np.ndarray:
    covariance = np.zeros(36) if edge.covariance is None else edge.covariance.flatten()
    if edge.translation is None:
        covariance[[0, 7, 14]] = UNMEASURED_VARIANCE
    return covariance


def with_stamps(
    edges: Sequence[Edge], times: Sequence[int] | np.ndarray | None = None
) -> list[Edge]:
    """Give each edge the time of its newer keyframe.

    `times` are nanoseconds, by frame number or one for each keyframe, and replace the edges' own.
    Without them, edges that have a stamp keep it, and frames are taken to come at 10 Hz.
    """
    if times is None and all(edge.stamp_ns is not None for edge in edges):
        return list(edges)
    keys = list(dict.fromkeys(key for edge in edges for key in (edge.source, edge.target)))
    known = {} if times is not None else _known_times(edges)
    time = _continued(keys, known) if known else frame_times(keys, times)
    stamped = []
    for edge in edges:
        if times is None and edge.stamp_ns is not None:
            stamped.append(edge)
            continue
        ends, stamp = (edge.source, edge.target), max(time[edge.source], time[edge.target])
        pose = edge.quat_xyzw, edge.translation
        stamped.append(Edge(*ends, *pose, covariance=edge.covariance, stamp_ns=stamp))
    return stamped


def timed(poses: Trajectory, times: np.ndarray) -> Trajectory:
    time = frame_times(poses.keys, times)
    return replace(poses, stamps_ns=np.array([time[key] for key in poses.keys]))


def frame_times(keys: Sequence[Key], times: Sequence[int] | np.ndarray | None) -> dict[Key, int]:
    """The time of each keyframe: by its id where that can be a frame number, else by its rank."""
    ids = sorted(key for key in keys if isinstance(key, int))
    numbered, limit = len(ids) == len(keys), _MAX_FRAME_NUMBER if times is None else len(times)
    frames: dict[Key, int]
    if numbered and all(0 <= key < limit for key in ids):
        frames = {key: key for key in ids}
    elif times is None or len(times) == len(keys):
        frames = {key: rank for rank, key in enumerate(ids if numbered else keys)}
    else:
        raise RotavgError(
            f"{len(times)} times fit neither the ids nor the number of keyframes, {len(keys)}"
        )
    if times is None:
        return {key: frame * FRAME_PERIOD_NS for key, frame in frames.items()}
    return {key: int(times[frame]) for key, frame in frames.items()}


def _known_times(edges: Sequence[Edge]) -> dict[Key, int]:
    known: dict[Key, int] = {}
    for edge in edges:
        if edge.stamp_ns is not None:
            known.setdefault(edge.source, edge.stamp_ns)
            known.setdefault(edge.target, edge.stamp_ns)
    return known


def _continued(keys: list[Key], known: dict[Key, int]) -> dict[Key, int]:
    """Keyframes without a time follow the one that came before them."""
    times, last = {}, min(known.values())
    for key in keys:
        times[key] = last = known.get(key, last + FRAME_PERIOD_NS)
    return times
