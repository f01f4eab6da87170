"""Simulated laps of a circle, with known truth."""

import numpy as np
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

from rotavg_ros import Backend, Edge
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import ODOMETRY, TF
from rotavg_ros.formats.bags import serialize

LAP, RADIUS = 100, 20.0


def stamp_ns(frame):
    return round((100 + frame / 10) * 1e9)


def planar(x, y, yaw):
    return Poses(so3.exp(np.array([0.0, 0.0, yaw])), np.array([x, y, 0.0]))


START = planar(50, -7, 1.0)  # An odom frame's origin is seldom where the robot starts.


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


def elsewhere(count=80, key=int, frame=900, turn=-0.03):
    """Another drive's odometry, from the time of `frame` on."""
    noise = np.random.default_rng(1).normal(0, 0.001, count)
    return [
        Edge(key(k), key(k + 1), *planar(1, 0, turn + noise[k]), stamp_ns=stamp_ns(frame + k + 1))
        for k in range(count)
    ]


def timed_loop(i, j):
    """As odometry input wants it: its keys are times."""
    times = (f"{stamp_ns(frame) / 1e9:.10g}" for frame in (i, j))
    return Edge(*times, *(truth(i).inverse() @ truth(j)), stamp_ns=stamp_ns(j))


def odometry_bag(path, *topics, loops=None):
    """A recording of absolute odometry on each of `topics`, and of loops on /edges."""
    store, kinds, messages = get_typestore(Stores.LATEST), {"/edges": ODOMETRY}, []
    for number, topic in enumerate(topics or ["/odom"]):
        kinds[topic] = TF if topic == "/tf" else ODOMETRY
        for k, pose in enumerate(chained(steps(), START)):
            raw = serialize(Edge("odom", f"robot{number}", *pose, stamp_ns=stamp_ns(k)))
            if topic == "/tf":
                raw = _as_tf(store, store.deserialize_cdr(raw, ODOMETRY))
            messages.append(rosbag.Message(topic, stamp_ns(k), raw))
    loops = [timed_loop(k + 0.5, k + 100) for k in range(0, 101, 10)] if loops is None else loops
    messages += [rosbag.Message("/edges", e.stamp_ns - 1, serialize(e)) for e in loops]
    with Writer(path, version=9) as writer:
        links = {t: writer.add_connection(t, kind, typestore=store) for t, kind in kinds.items()}
        for topic, time_ns, raw in sorted(messages, key=lambda message: message.time_ns):
            writer.write(links[topic], time_ns, raw)
    return path


def _as_tf(store, odometry):
    """With a wheel's transform beside it."""

    def link(parent, child):
        header = store.types["std_msgs/msg/Header"](odometry.header.stamp, parent)
        pose, make = odometry.pose.pose, store.types["geometry_msgs/msg/Transform"]
        return store.types["geometry_msgs/msg/TransformStamped"](
            header, child, make(pose.position, pose.orientation)
        )

    links = [link(odometry.child_frame_id, "wheel"), link("odom", odometry.child_frame_id)]
    return bytes(store.serialize_cdr(store.types[TF](links), TF))


def carried(cut=130, missed=16, count=60):
    """On the second lap the robot is carried ahead, unnoticed. Also each keyframe's true frame."""
    frames = [*range(cut + 1), *range(cut + missed + 1, cut + missed + 1 + count)]
    edges = []
    for step in steps(len(frames) - 1):
        edges.append(step)
        if step.target >= LAP:
            loop = edge(frames[step.target] % LAP, frames[step.target], planar(0.01, 0, 0))
            motion = loop.quat_xyzw, loop.translation
            edges.append(Edge(loop.source, step.target, *motion, stamp_ns=step.stamp_ns))
    return edges, frames
