"""Send a KITTI graph and simulated sensors through the node over DDS, and score ~/path."""

import argparse
import time
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from geometry_msgs.msg import Quaternion
from nav_msgs.msg import Path as PathMessage
from sensor_msgs.msg import Imu, NavSatFix, NavSatStatus

from benchmarks import absolute
from benchmarks.accuracy import SEEDS
from benchmarks.graphs import PublicData
from benchmarks.node_rig import running_node, sleep_until
from benchmarks.report import add_docs_flag, print_table, update_docs
from benchmarks.sensors import FIX_SIGMA, KINDS, TILT_SIGMA, Sensed
from rotavg_ros import Edge, Prior, RotavgError, Trajectory
from rotavg_ros.core.measurements.edge import Key
from rotavg_ros.formats.bags import serialize
from rotavg_ros.formats.odometry import FRAME_PERIOD_NS, with_stamps
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.wire.axes import TURNS
from rotavg_ros.ros.wire.cdr import path_poses
from rotavg_ros.ros.wire.conversions import header
from rotavg_ros.ros.wire.qos import latched

_DATUM = Datum(49.011, 8.423, 112.0)
_AXES = "camera_to_body"
_DEPTH = 100_000


def _imu(stamp_ns: int, up: np.ndarray) -> Imu:
    """It is mounted in the robot's axes, and knows no heading."""
    x, y, z, w = Prior.gravity(0, TURNS[_AXES].apply(up)).quat_xyzw or ()
    message = Imu(header=header(stamp_ns, "imu"), orientation=Quaternion(x=x, y=y, z=z, w=w))
    message.orientation_covariance = TILT_SIGMA**2 * np.eye(3).ravel()
    return message


def _fix(stamp_ns: int, position: np.ndarray) -> NavSatFix:
    message = NavSatFix(header=header(stamp_ns, "antenna"))
    message.status.status = NavSatStatus.STATUS_FIX
    geodetic = _DATUM.to_geodetic(position[None])[0]
    message.latitude, message.longitude, message.altitude = geodetic.tolist()
    message.position_covariance = FIX_SIGMA**2 * np.eye(3).ravel()
    message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
    return message


def through_node(edges: list[Edge], sensors: Sensed, rate: float) -> Trajectory:
    """The last ~/path, back in camera axes."""
    keys = sensors.truth.keys
    times = (np.arange(int(keys[-1]) + 1) + 1) * FRAME_PERIOD_NS  # Zero would mean no stamp.
    key_at: dict[int, Key] = {int(times[int(key)]): key for key in keys}
    paths: list[bytes] = []
    with running_node(f"axes:={_AXES}", f"datum:={list(_DATUM)}") as rig:
        imu = rig.node.create_publisher(Imu, "imu", _DEPTH)
        fix = rig.node.create_publisher(NavSatFix, "fix", _DEPTH)
        rig.watch(PathMessage, "rotavg/path", latched(), lambda _, raw: paths.append(raw))
        rig.wait(lambda: imu.get_subscription_count() and fix.get_subscription_count())
        rig.wait_until_connected()
        start, sent = time.monotonic(), 0
        for stamp_ns, group in groupby(with_stamps(edges, times), lambda edge: edge.stamp_ns or 0):
            sleep_until(start + stamp_ns / 1e9 / rate)
            for edge in group:
                rig.edges.publish(serialize(edge))
            for topic, made, values in (imu, _imu, sensors.ups), (fix, _fix, sensors.fixes):
                if key_at[stamp_ns] in values:
                    topic.publish(made(stamp_ns, values[key_at[stamp_ns]]))
                    sent += 1
        rig.wait(
            lambda: (rig.status["edges"], rig.status["priors"]) == (str(len(edges)), str(sent))
        )
        rig.optimize()
        time.sleep(1)  # for the path, which the service has published
    poses = path_poses(paths[-1])[1] @ TURNS[_AXES].column
    return Trajectory(keys, poses.t.T, poses.R.T)


def _rows(args: argparse.Namespace) -> Iterator[list[str]]:
    yield absolute.HEADER
    graph = PublicData(args.data, args.seed).measured("05_stereo")
    for kind in args.sensors:
        entry = absolute.Equipped(graph, kind, range(args.seed, args.seed + SEEDS))
        edges, draws = entry.load()
        found = [through_node(edges, sensors, args.rate) for sensors in draws]
        yield [entry.name, *absolute.beside_peer(found, edges, draws)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.node_absolute", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of public data")
    parser.add_argument("--sensors", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--rate", type=float, default=10.0, help="times the recorded rate")
    parser.add_argument("--seed", type=int, default=0, help="first seed of the sensors' errors")
    add_docs_flag(parser)
    args = parser.parse_args()
    try:
        table = print_table(_rows(args))
    except RotavgError as error:
        raise SystemExit(f"error: {error}") from None
    if args.docs:
        update_docs("node_absolute", table)


if __name__ == "__main__":
    main()
