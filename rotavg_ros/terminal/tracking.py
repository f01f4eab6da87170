"""What the commands that take images share: their flags, and what they say at the end."""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.frames import Footage
from rotavg_ros.formats.images.topics import Topics
from rotavg_ros.terminal.flags import add_flags
from rotavg_ros.vision.settings import Tracking

IMAGE_SETTINGS = {"tracking": Tracking, "cameras": Calibration, "for a bag of images": Topics}

_log = logging.getLogger(__name__)


def add_image_flags(parser: argparse.ArgumentParser, **defaults: Any) -> None:
    for title, kind in IMAGE_SETTINGS.items():
        add_flags(parser, title, replace(kind(), **defaults) if kind is Tracking else kind())


class Outcome:
    """Says what is read, and at the end what became of its frames."""

    def __init__(self, footage: Footage) -> None:
        print(f"reading {footage.description}", flush=True)
        self._frames = footage.length
        self._skipped: dict[str, list[str]] = defaultdict(list)

    @contextmanager
    def skipping(self, number: int) -> Iterator[None]:
        try:
            yield
        except RotavgError as error:
            self._skipped[str(error).partition(":")[0]].append(f"frame {number}: {error}")

    def report(self, counts: Mapping[str, int], edges: Sequence[Edge], height: float) -> None:
        """`counts` are the front-end's, to which its node adds the frames that it left out."""
        for alike in self._skipped.values():
            _log.warning("skipped %d of %d frames, such as %s", len(alike), self._frames, alike[0])
        if dropped := counts.get("frames_dropped", 0):
            cause = "which came faster than they were tracked; rate 0 loses none"
            _log.warning("dropped %d of %d frames, %s", dropped, self._frames, cause)
        skipped = sum(map(len, self._skipped.values())) + counts.get("frames_skipped", 0)
        summary = (
            f"{self._frames - dropped} frames, of which {skipped} skipped, "
            f"{counts['frames_standing']} standing and {counts['frames_unmatched']} unmatched"
        )
        if not edges:
            raise RotavgError(f"no motion could be measured in {summary}")
        if unmatched := counts["frames_unmatched"]:
            cause = "and so have no pose"
            _log.warning("%d of %d frames fitted no other, %s", unmatched, self._frames, cause)
        if lost := counts["tracking_lost"]:
            _log.warning(
                "tracking was lost %d times, each the start of a part that only a loop joins", lost
            )
        print(f"tracked {summary}")
        print(
            "found {keyframes} keyframes and {edges} edges, {loops} of them loops".format(**counts)
        )
        if all(edge.translation is None for edge in edges):
            cause = "one camera needs --camera-height or --monocular"
            if height:
                cause = "no road was seen"
            print(f"the edges measure rotation alone: {cause}")
