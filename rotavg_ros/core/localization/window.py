"""The recent keyframes: a chain of steps, with what was observed at each."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from rotavg_ros.core.localization.observations import Observation
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.core.measurements.prior import Prior
from rotavg_ros.core.online.scalar_poses import IDENTITY, ScalarPose, inverse, of_edge

NAMELESS = ""  # the key of the robot's place before any edge; no real key is empty
Measurement = TypeVar("Measurement", Edge, Prior)


@dataclass(frozen=True, eq=False)
class Received(Generic[Measurement]):
    """A loop or a prior, and how it compared with the robot's pose when it came."""

    measurement: Measurement
    observation: Observation
    miss: np.ndarray  # (6,), a twist
    sigmas: float
    is_stale: bool = False  # a fix that repeats itself while the robot moves


@dataclass(eq=False, slots=True)
class Keyframe:
    key: Key
    number: int  # from the start of localisation
    stamp_ns: int | None = None
    step: Edge | None = None  # from the keyframe before; None where tracking begins
    way: float = 0.0  # in steps, from the start
    odometry: ScalarPose = IDENTITY  # the steps composed, as they were sent
    pose: ScalarPose = IDENTITY  # in the map, as last estimated
    loops: list[Received[Edge]] = field(default_factory=list)
    priors: list[Received[Prior]] = field(default_factory=list)


class Window:
    """It is never empty."""

    def __init__(self) -> None:
        self.keyframes = [Keyframe(NAMELESS, 0)]
        self.by_key: dict[Key, Keyframe] = {}
        self.tracked_since = 0  # No measured step leads to this keyframe.
        self._keys_count_up = False  # from each keyframe of the present chain to the next

    @property
    def newest(self) -> Keyframe:
        return self.keyframes[-1]

    def __getitem__(self, number: int) -> Keyframe:
        return self.keyframes[number - self.keyframes[0].number]

    def after(self, first: int, last: int) -> list[Keyframe]:
        """Those with a number above `first`, up to `last`."""
        oldest = self.keyframes[0].number
        return self.keyframes[first + 1 - oldest : last + 1 - oldest]

    def append(self, keyframe: Keyframe) -> None:
        newest = self.newest
        if keyframe.step:
            goes_on = self._keys_count_up or not newest.step
            self._keys_count_up = goes_on and is_later(keyframe.key, newest.key)
        else:
            self._keys_count_up = False
        if newest.key == NAMELESS:
            self.keyframes.pop()
        self.keyframes.append(keyframe)
        self.by_key[keyframe.key] = keyframe

    def drop_oldest(self, count: int) -> None:
        for keyframe in self.keyframes[:count]:
            del self.by_key[keyframe.key]
        del self.keyframes[:count]

    def has_passed(self, key: Key) -> bool:
        """Whether an unknown key is one of those that were dropped, as far as its number tells."""
        return self._keys_count_up and is_later(self.newest.key, key)

    def may_follow(self, key: Key, edge: Edge, known: Keyframe) -> bool:
        """Whether the unknown end of an edge is newer than the `known` one."""
        if self._keys_count_up:
            return is_later(key, self.newest.key)
        if edge.stamp_ns and known.stamp_ns and edge.stamp_ns != known.stamp_ns:
            return edge.stamp_ns > known.stamp_ns
        return edge.target == key or is_later(key, known.key)


def motion_to(key: Key, edge: Edge) -> ScalarPose:
    """The pose of one end of an edge in the frame of the other, whichever way it was sent."""
    return of_edge(edge) if edge.target == key else inverse(of_edge(edge))


def is_later(key: Key, other: Key) -> bool:
    """By their numbers, in one series."""
    (series, number), (other_series, other_number) = split_key(key), split_key(other)
    return series == other_series and number > other_number
