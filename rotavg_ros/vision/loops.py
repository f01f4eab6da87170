"""Loops: the old keyframe that looks most like the new one, if one motion explains the likeness."""

import numpy as np

from rotavg_ros.vision import two_view
from rotavg_ros.vision.features import Features
from rotavg_ros.vision.hypotheses import measure
from rotavg_ros.vision.odometry import Keyframe
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.places import Places
from rotavg_ros.vision.two_view import Motion

_RECENT = 50  # keyframes that look alike only because they have just been passed
# Twice as many as for a step, since descriptors also confuse corners that lie side by side.
_MIN_AGREEING = 2 * two_view.MIN_POINTS
_TRIES = 3  # places in other parts, for each keyframe; its own part gets one
_CORNER_SIGMA = 0.7  # pixels between two detections of one corner


class Loops:
    """A part is what edges hold together. Lost tracking starts one, and a loop joins two."""

    def __init__(self) -> None:
        self._places = Places()
        self._seen: list[tuple[int, Features]] = []
        self._parts = np.zeros(0, int)  # of the keyframes before the last loss; 0 is today's

    def start_part(self) -> None:
        """What was just passed is now the likeliest way back, and so is searched at once."""
        self._index(len(self._seen))
        self._parts = self._parts_of_places() + 1

    def remember(self, keyframe: Keyframe) -> None:
        self._seen.append((keyframe.key, keyframe.view.features))
        self._index(len(self._seen) - _RECENT)

    def close(self, keyframe: Keyframe) -> dict[int, Motion]:
        """The motions from old keyframes at the same place, under their keys."""
        votes = self._places.votes(keyframe.view.features.descriptors)
        parts = self._parts_of_places()
        ranked = np.flatnonzero(votes)[np.argsort(-votes[votes > 0], kind="stable")]
        is_apart = parts[ranked] > 0
        loops = {}
        for place in (*ranked[~is_apart][:1], *ranked[is_apart][:_TRIES]):
            key, features = self._seen[place]
            if motion := _measure(keyframe, features):
                loops[key] = motion
                self._parts[self._parts == parts[place]] = 0
        return loops

    def _index(self, count: int) -> None:
        for _, features in self._seen[len(self._places) : max(count, 0)]:
            self._places.add(features.descriptors)

    def _parts_of_places(self) -> np.ndarray:
        return np.pad(self._parts, (0, len(self._places) - len(self._parts)))


def _measure(keyframe: Keyframe, old: Features) -> Motion | None:
    view = keyframe.view
    here, there = view.features.pairs(old)
    if len(here) < _MIN_AGREEING:
        return None
    covariances = np.tile(_CORNER_SIGMA**2 * np.eye(2), (len(here), 1, 1))
    matches = Matches(here, old.pixels[there].astype(float), covariances)
    motion = measure(view.camera, view.rays, matches, keyframe.depths)
    return motion if motion and len(motion.matches.rows) >= _MIN_AGREEING else None
