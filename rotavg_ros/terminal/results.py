"""What the commands and the player show of a solved map."""

import argparse
import logging
from pathlib import Path

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.results import Status
from rotavg_ros.display.scene import Scene
from rotavg_ros.display.summary import summary
from rotavg_ros.formats.atomic import check_writable, replacing

_PICTURES = (".png", ".pdf", ".svg")

_log = logging.getLogger(__name__)


def add_plot_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="P.png",
        help="draw the odometry, the corrected path, the loops and the fixes",
    )


def check_picture(path: Path | None) -> None:
    if path and path.suffix.lower() not in _PICTURES:
        raise RotavgError(f"cannot tell the format of {path}: use {', '.join(_PICTURES)}")
    if path:
        check_writable(path)


def print_summary(status: Status, scene: Scene | None) -> None:
    facts, suspicions = summary(status, scene)
    print(*facts, sep="\n", flush=True)
    for suspicion in suspicions:
        _log.warning("%s", suspicion)
    print("to see the map: --plot map.png; to ask why: rotavg view IN -o map.html", flush=True)


def write_plot(path: Path, scene: Scene, title: str) -> None:
    from rotavg_ros.display.plot import plot_scene

    with replacing(path) as draft:
        plot_scene(draft, scene, title)
