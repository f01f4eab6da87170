"""What has become of one topic's samples, for the log and the diagnostics."""

from collections import Counter

USED = "used"
# Why a sample is not used. These are ordinary:
SUPERSEDED = "between keyframes"
NO_KEYFRAME = "with no keyframe at their time"
WAITING = "after the last keyframe"
# And these are worth a warning:
NOT_VALID = "not valid"
OUT_OF_ORDER = "out of order"
NO_FIX = "without a fix"
NO_TILT = "without a tilt"
NOT_GRAVITY = "with an acceleration that is not gravity"
OTHER_CLOCK = "on another clock"
DOUBTFUL_MOUNTING = "with a doubtful mounting"

_ORDINARY = USED, SUPERSEDED, NO_KEYFRAME, WAITING


class Usage:
    """One thread counts, and any may read."""

    def __init__(self, topic: str) -> None:
        self.topic = topic  # the node's name for it
        self.received = 0
        self.description = ""  # of how the sensor is used, once it is
        self.clock_problem = self.mounting_problem = ""
        self._outcomes = Counter[str]()

    def count(self, outcome: str, samples: int = 1) -> None:
        self._outcomes[outcome] += samples

    def recount(self, old: str, new: str, samples: int) -> None:
        self.count(old, -samples)
        self.count(new, samples)

    @property
    def used(self) -> int:
        return self._outcomes[USED]

    @property
    def unused(self) -> dict[str, int]:
        """By cause."""
        counts = Counter(dict(self._outcomes))
        counts[OTHER_CLOCK if self.clock_problem else WAITING] = self.received - counts.total()
        return {cause: count for cause, count in counts.items() if count > 0 and cause != USED}

    @property
    def faults(self) -> list[str]:
        return [cause for cause in self.unused if cause not in _ORDINARY]

    @property
    def problems(self) -> list[str]:
        """What keeps the whole sensor from being of use, and how to mend that."""
        return list(filter(None, (self.clock_problem, self.mounting_problem)))
