"""Where the front-end believes each keyframe to be: its pose in the odom frame."""

import math
from collections import deque

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import Edge, Key, pose_of_edge
from rotavg_ros.core.measurements.ordering import split_key
from rotavg_ros.core.measurements.table import NEAR_GAP
from rotavg_ros.intake.odometry_segment import SECOND

_LONGEST_LOSS_NS = 10 * SECOND  # After a longer silence, a new component is a new start.


class DeadReckoning:
    """Chains the edges up from each drive's root, and follows what the front-end states.

    `origins` are the roots' own poses. Each is a guess until a pose in its drive is stated.
    """

    def __init__(self) -> None:
        self.origins: dict[Key, Poses] = {}
        self.changed: list[Key] = []  # roots whose origin is new
        self._interrupted = False  # Then the next root does not go on from the last keyframe.
        self._guessed: set[Key] = set()
        self._frames: dict[Key, Poses] = {}  # as the origins, but from the latest statement
        self._placed: dict[Key, tuple[Key, Poses, float]] = {}  # root, pose there, the edge's span
        self._recent: deque[tuple[Key, int | None]] = deque(maxlen=NEAR_GAP)

    def __getitem__(self, key: Key) -> Poses:
        if key not in self._placed:
            return self.origins[key]
        root, root_T_key, _ = self._placed[key]
        return self._frames[root] @ root_T_key

    def is_guessed(self, root: Key) -> bool:
        return root in self._guessed

    def new_origins(self) -> dict[Key, Poses]:
        """Those that have changed since the last call."""
        changed, self.changed = self.changed, []
        return {key: self.origins[key] for key in changed}

    def resumed(self) -> None:
        """All so far came from a state file."""
        self.changed, self._interrupted = [], True

    def state(self, key: Key, odom_T_key: Poses) -> None:
        if key not in self._placed:
            self.origins[key] = odom_T_key
            return
        root, root_T_key, _ = self._placed[key]
        self._frames[root] = odom_T_key @ root_T_key.inverse()
        if root in self._guessed:
            self._guessed.remove(root)
            self.origins[root] = self._frames[root]
            self.changed.append(root)

    def add(self, edge: Edge) -> None:
        (text, number), (other_text, other_number) = split_key(edge.source), split_key(edge.target)
        span = abs(other_number - number) if text == other_text else math.inf
        older, newer = edge.source, edge.target
        if text == other_text and number > other_number:
            older, newer = newer, older
        if older not in self._placed:
            if newer in self._placed:
                older, newer = newer, older
            else:
                self._root(older, edge.stamp_ns, span, 0)
        new = newer not in self._placed
        by_loop = new and all(older != key for key, _ in reversed(self._recent))
        if by_loop and (newer in self.origins or not self._goes_on(newer, edge.stamp_ns, span)):
            self._root(newer, edge.stamp_ns, span, span)
        # A loop may bring a keyframe before its odometry does. The shorter edge is the odometry.
        elif new or span < self._placed[newer][2]:
            root, root_T_older, _ = self._placed[older]
            step = pose_of_edge(edge) if older == edge.source else pose_of_edge(edge).inverse()
            self._placed[newer] = root, root_T_older @ step, span
            if new:
                self._recent.append((newer, edge.stamp_ns))
                self._interrupted = False

    def _root(self, key: Key, stamp_ns: int | None, span: float, placed_by: float) -> None:
        """After lost tracking the odom frame goes on; after a new start it begins here."""
        if key not in self.origins:
            goes_on = self._goes_on(key, stamp_ns, span)
            self.origins[key] = self[self._recent[-1][0]] if goes_on else ORIGIN
            self._guessed.add(key)
        self._frames[key], self._placed[key] = self.origins[key], (key, ORIGIN, placed_by)
        self._recent.append((key, None))
        self.changed.append(key)
        self._interrupted = False

    def _goes_on(self, key: Key, stamp_ns: int | None, span: float) -> bool:
        """Whether the clock and the count of keys have run on together since the last keyframe."""
        if self._interrupted or len(self._recent) < 2:
            return False
        (first, first_ns), (last, last_ns) = self._recent[-2], self._recent[-1]
        elapsed = stamp_ns - last_ns if stamp_ns and last_ns else 0
        if not 0 <= elapsed <= _LONGEST_LOSS_NS:
            return False
        (text, a), (last_text, b), (new_text, c) = map(split_key, (first, last, key))
        if text != last_text and span == math.inf:  # These keys are not counted.
            return True
        missed = (
            elapsed / (last_ns - first_ns) if first_ns and last_ns and last_ns > first_ns else 0
        )
        return new_text == last_text and 0 < c - b <= abs(b - a) * (NEAR_GAP + 2 * missed)
