"""Chooses keyframes from absolute odometry. A keyframe's key is its stamp in nanoseconds."""

import math
from collections.abc import Iterable

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.measurements.edge import Edge, Key
from rotavg_ros.intake.dead_reckoning import DeadReckoning
from rotavg_ros.intake.drive_keys import in_drive, split_drive
from rotavg_ros.intake.graph_sink import Sink
from rotavg_ros.intake.odometry_breaks import CLOCK_WENT_BACK, LATE_NS, Continuity
from rotavg_ros.intake.odometry_segment import ROUNDED_NS, Track, apart, same
from rotavg_ros.intake.settings import Keyframing


class Keyframes:
    """A clock that starts again begins a new drive, since its times are taken."""

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._odom: dict[Key, Poses] = {}
        self._tracks: list[Track] = []
        self._on: Track | None = None  # where the last message lay
        self._motion: Continuity | None = None
        self._replayed = Track()  # the messages in a row that lay on an old track
        self._alike: list[Track] = []  # the tracks that all of those fit

    def resume(self, edges: Iterable[Edge], reckoning: DeadReckoning) -> None:
        """Rebuild the tracks from the keyframes of a state file."""
        for edge in edges:
            for key in (edge.source, edge.target):
                drive, stamp_ns = split_drive(key)
                if key in self._odom or not (isinstance(stamp_ns, int) and abs(stamp_ns) < 2**62):
                    continue
                pose = self._odom[key] = reckoning[key]
                on = self._on
                if not (on and edge.source == on.key_before(on.end_ns) and stamp_ns > on.end_ns):
                    on, self._motion = self._new_track(drive or 1), None
                on.append(stamp_ns, pose, key)
                self._follow(stamp_ns, pose)
                self._sink.state(key, pose, stamp_ns)
        if self._motion:
            self._motion.interrupted = True

    def add(self, stamp_ns: int, pose: Poses, settings: Keyframing) -> None:
        motion, on = self._motion, self._on
        if motion and 0 <= motion.stamp_ns - stamp_ns < LATE_NS:
            return
        cause = motion.breaks(stamp_ns, pose, settings) if motion else None
        unbroken = motion is not None and not cause and stamp_ns > motion.stamp_ns
        if known := self._seen_before(stamp_ns, pose, settings, unbroken):
            if not unbroken:
                self._replayed = Track()
            elif on and on.end_ns < known.start_ns and not self._replayed:
                self._join(on, known)
            self._on = known
            self._replayed.append(stamp_ns, pose)
        else:
            replayed, self._replayed = self._replayed, Track()
            if replayed and on and unbroken and stamp_ns <= on.end_ns:
                # It was no replay, but a new run that began as an old one did.
                for count, earlier in enumerate(replayed):
                    self._extend(*earlier, settings, None if count else CLOCK_WENT_BACK)
            self._extend(stamp_ns, pose, settings, cause)
        if cause:
            self._motion = None
        self._follow(stamp_ns, pose)

    def locate(self, stamp_ns: int, drive: int | None = None) -> tuple[Key, Poses] | None:
        """The last keyframe up to a time, and the robot's pose then in that keyframe's frame.

        Without a `drive`, the time is one of the present drive, unless it lies before that.
        """
        found = [track for track in self._tracks if track.covers(stamp_ns)]
        if self._on and drive is None and stamp_ns > self._on.end_ns:
            drive = self._on.drive
        present = self._on.drive if self._on else 1
        wanted = [track for track in found if track.drive == (drive or present)]
        if not (found := wanted or ([] if drive else found)):
            return None
        key = found[-1].key_before(stamp_ns + ROUNDED_NS)
        return key, self._odom[key].inverse() @ found[-1].pose_at(stamp_ns)

    def pose_at(self, stamp_ns: int) -> Poses | None:
        return self._on.pose_at(stamp_ns) if self._on and self._on.covers(stamp_ns) else None

    def _extend(self, stamp_ns: int, pose: Poses, settings: Keyframing, cause: str | None) -> None:
        on, last, key = self._on, None, None
        drive = on.drive if on else 1
        if on and not cause:
            last = on.key_before(on.end_ns)
        elif cause:
            if stamp_ns <= max(track.end_ns for track in self._tracks if track.drive == drive):
                drive = 1 + max(track.drive for track in self._tracks)
            self._sink.warn(
                f"the odometry has started again: {cause}. This is a new component of drive "
                f"{drive}, until a loop joins it to the map"
            )
        if last is None or (on and stamp_ns <= on.end_ns):
            key = self._new_keyframe(last, drive, stamp_ns, pose)
            on = self._new_track(drive)
        elif _far(self._odom[last], pose, settings):
            key = self._new_keyframe(last, drive, stamp_ns, pose)
        assert on is not None
        on.append(stamp_ns, pose, key)

    def _new_track(self, drive: int) -> Track:
        self._on = Track(drive)
        self._tracks.append(self._on)
        return self._on

    def _follow(self, stamp_ns: int, pose: Poses) -> None:
        if self._motion:
            self._motion.follow(stamp_ns, pose)
        else:
            self._motion = Continuity(stamp_ns, pose)

    def _seen_before(
        self, stamp_ns: int, pose: Poses, settings: Keyframing, unbroken: bool
    ) -> Track | None:
        """The track on which this pose stood at this time, as when a bag is played again."""
        if not unbroken:
            self._alike = self._tracks.copy()
        # Otherwise a replay can only run on into a track that begins just now.
        self._alike += [t for t in self._tracks if t.start_ns == stamp_ns and unbroken]

        def fits(track: Track) -> bool:
            if not track.start_ns <= stamp_ns <= track.end_ns:
                return False
            if (key := track.key_at(stamp_ns)) is not None:
                return same(self._odom[key], pose)
            return not _far(track.pose_at(stamp_ns), pose, settings)  # It may be interpolated.

        self._alike = list(filter(fits, self._alike))
        return self._alike[-1] if self._alike else None

    def _join(self, track: Track, known: Track) -> None:
        """A looping bag that was first heard midway has now run into the part already known."""
        source, target = track.key_before(track.end_ns), known.key_before(known.start_ns)
        step = self._odom[source].inverse() @ self._odom[target]
        self._sink.add(Edge(source, target, step.R, step.t, stamp_ns=known.start_ns))

    def _new_keyframe(self, last: Key | None, drive: int, stamp_ns: int, pose: Poses) -> Key:
        number = stamp_ns
        while (key := in_drive(drive, number)) in self._odom:  # The clock has been here before.
            number += 1
        if last is not None:
            step = self._odom[last].inverse() @ pose
            self._sink.add(Edge(last, key, step.R, step.t, stamp_ns=stamp_ns))
        self._odom[key] = pose
        self._sink.state(key, pose, stamp_ns)
        return key


def _far(a: Poses, b: Poses, settings: Keyframing) -> bool:
    metres, rad = apart(a, b)
    return metres >= settings.keyframe_distance or math.degrees(rad) >= settings.keyframe_angle_deg
