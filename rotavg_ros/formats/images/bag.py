"""A rosbag2 of images. A frame's number is its place on the left topic, from 0."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.images.calibration import Calibration, Stream
from rotavg_ros.formats.images.calibration_files import read_calibration
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.frames import Footage, Frame, Images
from rotavg_ros.formats.images.messages import read_images
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.rectification import Rig
from rotavg_ros.formats.images.topics import (
    IMAGE_TYPES,
    Chosen,
    Sample,
    Topics,
    info_topic,
    is_colour,
    is_named_rectified,
)
from rotavg_ros.intake.stamps import nanoseconds


class _Shot(NamedTuple):
    number: int
    stamp_ns: int
    message: Any


def open_bag(path: Path, calibration: Calibration, topics: Topics) -> Footage:
    found = rosbag.topics(path)
    samples = _samples(path, found)
    chosen = topics.choose(samples, calibration.stereo)
    rig = _rig(chosen, samples, calibration)
    kinds = {name: found[name] for name in chosen if name}
    length = sum(1 for _ in rosbag.messages(path, [chosen.left]))
    frames = partial(_frames, path, kinds, partial(read_images, rig, calibration))
    return Footage(rig.camera, length, frames, f"{' and '.join(kinds)}: {rig}")


def _samples(path: Path, found: dict[str, str]) -> dict[str, Sample]:
    """Of each image topic that has a readable message."""
    infos = {name: info_topic(name, found) for name, kind in found.items() if kind in IMAGE_TYPES}
    wanted = {*infos, *filter(None, infos.values())}
    first: dict[str | None, Any] = {}
    for topic, _, raw in rosbag.messages(path, wanted):
        if topic not in first:
            with suppress(RotavgError):  # The next may be whole.
                first[topic] = rosbag.decode(raw, found[topic])
        if len(first) == len(wanted):
            break
    return {
        name: Sample(first[name], CameraInfo.from_message(first[info]) if info in first else None)
        for name, info in infos.items()
        if name in first
    }


def _rig(chosen: Chosen, samples: dict[str, Sample], calibration: Calibration) -> Rig:
    left_info: CameraInfo | None
    if calibration.calib:
        path, colour = Path(calibration.calib), is_colour(chosen.left)
        left_info, right_info = read_calibration(path, colour, stereo=bool(chosen.right))
    else:
        left_info = samples[chosen.left].info
        right_info = samples[chosen.right].info if chosen.right else None
    return calibration.rig(
        Stream(left_info, is_named_rectified(chosen.left)),
        Stream(right_info, is_named_rectified(chosen.right)) if chosen.right else None,
        Stream(left_info, is_named_rectified(chosen.depth)) if chosen.depth else None,
    )


def _frames(
    path: Path, kinds: dict[str, str], read: Callable[[Any, Any], Images]
) -> Iterator[Frame]:
    names, numbers = list(kinds), (count(), count())
    pairing: Pairing[_Shot] = Pairing()

    def frames(pairs: list[tuple[_Shot, _Shot | None]]) -> Iterator[Frame]:
        for left, partner in pairs:
            messages = left.message, partner and partner.message
            yield Frame(left.number, left.stamp_ns, partial(read, *messages))

    for topic, time_ns, raw in rosbag.messages(path, names):
        side = names.index(topic)
        number = next(numbers[side])
        try:
            message = rosbag.decode(raw, kinds[topic])
        except RotavgError as error:
            if side == 0:
                yield Frame(number, time_ns, partial(_fail, error))
            continue
        shot = _Shot(number, nanoseconds(message.header.stamp) or time_ns, message)
        yield from frames(pairing.add(side, shot.stamp_ns, shot) if names[1:] else [(shot, None)])
    yield from frames(pairing.flush())


def _fail(error: RotavgError) -> Images:
    raise error
