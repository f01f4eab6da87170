"""The rigid links of /tf_static, and the chain of them between two frames."""

from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.errors import RotavgError

_MAX_LINKS = 10_000  # It bounds the memory; a robot has some hundreds.


def frame_name(frame_id: str) -> str:
    """ROS 1 began names with a slash, and converted bags still do."""
    return frame_id.lstrip("/")


class StaticFrames:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Poses]] = {}  # by child: its parent, and parent_T_child

    def add(self, parent: str, child: str, parent_T_child: Poses) -> None:
        if len(self._links) >= _MAX_LINKS and frame_name(child) not in self._links:
            raise RotavgError(f"too many static transforms: the limit is {_MAX_LINKS}")
        self._links[frame_name(child)] = frame_name(parent), parent_T_child

    def between(self, a: str, b: str) -> Poses | None:
        """a_T_b, if links join the two."""
        above_a, above_b = self._ancestors(a), self._ancestors(b)
        common = next((frame for frame in above_a if frame in above_b), None)
        return None if common is None else above_a[common].inverse() @ above_b[common]

    def _ancestors(self, frame: str) -> dict[str, Poses]:
        """The frame's pose in itself and in each one above it."""
        frame = frame_name(frame)
        poses = {frame: ORIGIN}
        while frame in self._links:
            parent, parent_T_frame = self._links[frame]
            if parent in poses:  # The links go round in a circle.
                break
            poses[parent] = parent_T_frame @ poses[frame]
            frame = parent
        return poses
