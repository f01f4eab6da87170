"""Give left images their right or depth images, by stamps that need not be equal."""

from collections import deque
from statistics import median
from typing import Generic, TypeVar

Item = TypeVar("Item")

_PERIOD_NS = 100_000_000  # until the stamps have shown theirs
_INTERVALS = 9  # whose median is the period, whatever a few lost images make of it
_WAITING = 50  # images by which one side may be ahead


class Pairing(Generic[Item]):
    """Two images are a pair if they are less than half a period apart."""

    def __init__(self) -> None:
        self._waiting: tuple[deque[tuple[int, Item]], ...] = deque(), deque(maxlen=_WAITING)
        self._latest: list[int | None] = [None, None]
        self._intervals: deque[int] = deque(maxlen=_INTERVALS)

    def add(self, side: int, stamp_ns: int, item: Item) -> list[tuple[Item, Item | None]]:
        """Side 0 is left. Returns the left images that are now settled, with their partners."""
        latest, self._latest[side] = self._latest[side], stamp_ns
        settled: list[tuple[Item, Item | None]] = []
        if latest is not None and stamp_ns > latest:
            self._intervals.append(stamp_ns - latest)
        elif latest is not None and stamp_ns < latest:  # What waits is from before a jump in time.
            settled = self.flush()
            self._latest[1 - side] = None
        self._waiting[side].append((stamp_ns, item))
        (lefts, rights), reach = self._waiting, median(self._intervals or [_PERIOD_NS]) / 2
        while lefts and rights:
            lead = rights[0][0] - lefts[0][0]
            if lead <= -reach:
                rights.popleft()
            else:
                settled.append((lefts.popleft()[1], rights.popleft()[1] if lead < reach else None))
        if len(lefts) > _WAITING:
            settled.append((lefts.popleft()[1], None))
        return settled

    def flush(self) -> list[tuple[Item, Item | None]]:
        """Give up on the left images that still wait."""
        alone: list[tuple[Item, Item | None]] = [(item, None) for _, item in self._waiting[0]]
        for waiting in self._waiting:
            waiting.clear()
        return alone
