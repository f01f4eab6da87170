"""The last few keyframes, and the motions from each of them to a new view."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rotavg_ros.vision.hypotheses import measure
from rotavg_ros.vision.patches import Matches
from rotavg_ros.vision.road import road_height
from rotavg_ros.vision.scale import Scale, with_length
from rotavg_ros.vision.settings import Tracking
from rotavg_ros.vision.two_view import Depths, Motion
from rotavg_ros.vision.view import View

# Where a less certain chain of steps points, only the corners that confirm it would be found.
_GUIDING_SIGMA = np.radians(1.0)
_UNIT_PULL = 0.001  # of the logarithm at each keyframe: far less than the unit's own drift


@dataclass(eq=False)
class Keyframe:
    key: int
    view: View
    depths: Depths
    own_T_newest: np.ndarray
    turn_variance: float = 0.0  # of `own_T_newest`, in rad²


class Odometry:
    """One stretch of unbroken tracking. `measured` are depths from a right or a depth image."""

    def __init__(self, settings: Tracking, key: int, view: View, measured: Depths | None) -> None:
        self._settings, self._scale = settings, None if measured else Scale()
        self._window = [Keyframe(key, view, measured or Depths.unknown(len(view.rays)), np.eye(4))]

    @property
    def newest(self) -> Keyframe:
        return self._window[0]

    @property
    def has_own_unit(self) -> bool:
        """Whether lengths are sent although they are not in metres."""
        return bool(self._scale and self._settings.monocular and not self._settings.camera_height)

    @property
    def scale_variance(self) -> float:
        """Of the logarithm of all lengths; infinite if they are not in metres."""
        return self._scale.variance if self._scale else 0.0

    def advance(
        self, key: int, view: View, measured: Depths | None, matches: Matches
    ) -> dict[int, Motion]:
        """Make a keyframe of a view, given its matches in the newest one, unless they disagree.

        Returns the motion from each earlier keyframe, nearest first.
        """
        search = cache(view.search)
        third_view = partial(search, self._window[1].view) if self._window[1:] else None
        step = measure(view.camera, view.rays, matches, measured, third_view=third_view)
        if step is None:
            return {}
        if self._scale:
            step = self._in_units(step, view)
        motions, depths = {self.newest.key: step}, measured or step.depths
        for old in self._window:
            old.own_T_newest = old.own_T_newest @ step.old_T_new
            old.turn_variance += step.covariance[3:, 3:].trace()
        for old in self._window[1:]:
            # The chain of steps only says where to look: the edge rests on these two images.
            if old.turn_variance < _GUIDING_SIGMA**2:
                guess = old.own_T_newest
                found = view.follow(old.view, guess, depths.or_better(step.depths))
            else:
                guess, found = None, search(old.view)
            motion = measure(view.camera, view.rays, found, measured, guess, lambda: matches)
            if motion and self._scale:
                chained = motion.scaled(float(np.linalg.norm(old.own_T_newest[:3, 3])))
                motion = with_length(motion, view, old.view, old.depths) or chained
            if motion:
                motions[old.key], depths = motion, depths.or_better(motion.depths)
        self._window.insert(0, Keyframe(key, view, depths, np.eye(4)))
        factor = self._correction(self._scale, step) if self._scale else 1.0
        del self._window[self._settings.near_edges :]
        for old in self._window:
            old.depths = old.depths.scaled(factor)
            old.own_T_newest[:3, 3] *= factor
        return {old_key: motion.scaled(factor) for old_key, motion in motions.items()}

    def _in_units(self, step: Motion, view: View) -> Motion:
        """One camera's step in the units of those before it; failing that, it sets new ones."""
        if scaled := with_length(step, view, self.newest.view, self.newest.depths):
            return scaled
        self._scale = Scale()
        if self.has_own_unit and len(self._window) > 1:  # The speed is likeliest to have stayed.
            step = step.scaled(float(np.linalg.norm(self._window[1].own_T_newest[:3, 3])) or 1.0)
        del self._window[1:]
        return step

    def _correction(self, scale: Scale, step: Motion) -> float:
        new, old = self._window[:2]
        if height := self._settings.camera_height:
            scale.hand_on(step)
            return scale.correction(road_height(new.view, old.view, step.old_T_new), height)
        # Any unit will do, but it must not drift without bound.
        factor = float(np.abs(new.depths.inverse[new.depths.known]).mean()) or 1.0
        return factor**_UNIT_PULL if self.has_own_unit else factor
