"""What `--version` prints."""

import argparse
from importlib import metadata


def add_version_flag(parser: argparse.ArgumentParser) -> None:
    try:
        version = metadata.version("rotavg_ros")
    except metadata.PackageNotFoundError:
        version = "(not installed)"
    parser.add_argument("--version", action="version", version=f"%(prog)s {version}")
