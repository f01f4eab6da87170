"""Loops: the old keyframe that looks most like the new one, if one motion explains the likeness."""

import numpy as np

from rotavg_ros.vision import two_view
from rotavg_ros.vision.features import Features
from rotavg_ros.vision.odometry import Keyframe
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.places import Places
from rotavg_ros.vision.two_view import Motion

_RECENT = 50  # keyframes that look alike only because they have just been passed
# Twice as many as for a step, since descriptors also confuse corners that lie side by side.
_MIN_AGREEING = 2 * two_view.MIN_POINTS
_CORNER_SIGMA = 0.7  # pixels between two detections of one corner


class Loops:
    def __init__(self) -> None:
        self._places = Places()
        self._seen: list[tuple[int, Features]] = []

    def remember(self, keyframe: Keyframe) -> None:
        self._seen.append((keyframe.key, keyframe.view.features))
        if len(self._seen) > _RECENT:
            self._places.add(self._seen[len(self._places)][1].descriptors)

    def close(self, keyframe: Keyframe) -> dict[int, Motion]:
        """The motion from an old keyframe at the same place, under its key, if there is one."""
        view = keyframe.view
        place = self._places.likeliest(view.features.descriptors)
        if place is None:
            return {}
        key, old = self._seen[place]
        here, there = view.features.pairs(old)
        covariances = np.tile(_CORNER_SIGMA**2 * np.eye(2), (len(here), 1, 1))
        matches = Matches(here, old.pixels[there].astype(float), covariances)
        motion = two_view.measure(view.camera, view.rays, matches, keyframe.depths)
        return {key: motion} if motion and len(motion.matches.rows) >= _MIN_AGREEING else {}
