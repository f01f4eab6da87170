"""A rosbag2 of rectified images. A frame's number is its place on the left topic, from 0."""

from collections.abc import Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.calibration import Calibration, Projection, read_projections
from rotavg_ros.formats.images.frames import Footage, Frame, Images
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.topics import INFO_TYPE, Topics, info_topic, is_colour
from rotavg_ros.intake.stamps import nanoseconds


class _Shot(NamedTuple):
    number: int
    stamp_ns: int
    message: Any


def open_bag(path: Path, calibration: Calibration, topics: Topics) -> Footage:
    found = rosbag.topics(path)
    names = topics.choose(found, calibration.stereo)
    left: Projection | None
    if calibration.calib:
        left, right = read_projections(Path(calibration.calib), is_colour(names[0]))
    else:
        left, right = (_projection(path, info_topic(name, found)) for name in (names[0], names[-1]))
    camera = calibration.camera(left, right, paired=len(names) == 2)
    length = sum(1 for _ in rosbag.messages(path, names[:1]))
    return Footage(camera, length, partial(_frames, path, {name: found[name] for name in names}))


def _projection(path: Path, topic: str | None) -> Projection | None:
    """P, since some tools give K and D of the camera before rectification."""
    for message in rosbag.messages(path, [topic] if topic else []):
        return rosbag.decode(message.raw, INFO_TYPE).p
    return None


def _frames(path: Path, kinds: dict[str, str]) -> Iterator[Frame]:
    names, numbers = list(kinds), (count(), count())
    pairing: Pairing[_Shot] = Pairing()

    def frames(pairs: list[tuple[_Shot, _Shot | None]]) -> Iterator[Frame]:
        for left, right in pairs:
            yield Frame(left.number, left.stamp_ns, partial(_read, left, right, len(names) == 2))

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


def _read(left: _Shot, right: _Shot | None, paired: bool) -> Images:
    if paired and right is None:
        raise RotavgError("no right image")
    return pixels.from_message(left.message), right and pixels.from_message(right.message)


def _fail(error: RotavgError) -> Images:
    raise error
