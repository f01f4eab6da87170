"""Simulated laps of a circle, with known truth."""

import numpy as np
from nav_msgs.msg import Odometry

from rotavg_ros import Backend, Edge
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.ros.wire.conversions import header, pose_message

LAP, RADIUS = 100, 20.0


def stamp_ns(frame):
    return round((100 + frame / 10) * 1e9)


def planar(x, y, yaw):
    return Poses(so3.exp(np.array([0.0, 0.0, yaw])), np.array([x, y, 0.0]))


def truth(frame):
    yaw = 2 * np.pi * frame / LAP
    return planar(RADIUS * np.sin(yaw), RADIUS * (1 - np.cos(yaw)), yaw)


def error(positions, frames=None):
    """The largest distance from the truth."""
    expected = [truth(frame).t for frame in frames or range(len(positions))]
    return np.linalg.norm(positions - expected, axis=1).max()


def edge(i, j, offset=None):
    pose = truth(i).inverse() @ truth(j)
    pose = pose if offset is None else pose @ offset
    return Edge(i, j, pose.R, pose.t, stamp_ns=stamp_ns(max(i, j)))


def steps(count=2 * LAP, drift=0.001):
    """Odometry that drifts: after two laps it is some four metres off."""
    noise = np.random.default_rng(0).normal(0, drift / 3, count)
    return [edge(k, k + 1, planar(0, 0, drift + noise[k])) for k in range(count)]


def drive(count=2 * LAP):
    """Odometry and true loops, in the order a front-end sends them."""
    edges = []
    for step in steps(count):
        edges.append(step)
        if step.target >= LAP and step.target % 5 == 0:
            edges.append(edge(step.target - LAP, step.target))
    return edges


def false_loop(i=20, j=170):
    return Edge(i, j, (0, 0, 0, 1), (0.5, 0, 0), stamp_ns=stamp_ns(j))


def chained(edges, origin):
    poses = [origin]
    for step in edges:
        poses.append(poses[-1] @ Poses(np.array(step.quat_xyzw), np.array(step.translation)))
    return poses


def batch_positions(edges):
    backend = Backend()
    backend.add_edges(edges)
    backend.optimize()
    return backend.trajectory().positions


def message(parent, child, pose=None, frame=0):
    made = Odometry(header=header(stamp_ns(frame), str(parent)), child_frame_id=str(child))
    made.pose.pose = pose_message(pose or planar(1, 0, 0))
    return made
