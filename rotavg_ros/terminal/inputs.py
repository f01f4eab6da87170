"""Flags that describe an input file."""

import argparse

from rotavg_ros.formats.tables import ORDER_FLAG, QUATERNION_ORDERS

REPLAY_INPUT_HELP = (
    "a KITTI odometry folder, a rosbag2, or any graph file that `rotavg solve` reads"
)


def add_quaternion_order(parser: argparse.ArgumentParser, of: str, flag: str = ORDER_FLAG) -> None:
    parser.add_argument(
        flag,
        choices=QUATERNION_ORDERS,
        help=f"of {of}, if it is a table of poses (default: by its header or its layout)",
    )
