"""Flags that describe an input file."""

import argparse

from rotavg_ros.formats.tables import ORDER_FLAG, QUATERNION_ORDERS

IMAGES_HELP = "a rosbag2, or a folder of images: plain, or of KITTI, EuRoC or TUM RGB-D"
REPLAY_INPUT_HELP = f"any graph file that `rotavg solve` reads, {IMAGES_HELP}"


def add_quaternion_order(parser: argparse.ArgumentParser, of: str, flag: str = ORDER_FLAG) -> None:
    parser.add_argument(
        flag,
        choices=QUATERNION_ORDERS,
        help=f"of {of}, if it is a table of poses (default: by its header or its layout)",
    )
