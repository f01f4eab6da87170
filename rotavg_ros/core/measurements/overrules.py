"""The user's verdicts on edges, which take precedence over the engine's."""

import numpy as np

from rotavg_ros.core.errors import RotavgError

AUTO = "auto"  # no overrule: the engine decides
REJECT = "reject"  # never used
FORCE = "force"  # always an inlier
REPLACED = "replaced"  # never used, since a newer edge has taken its place


class Overrules:
    """`rows` maps an edge's place in the order of arrival to its verdict, unless that is `AUTO`.

    It is never changed in place, and is replaced only if it differs. So a reference is a snapshot.
    """

    def __init__(self) -> None:
        self.rows: dict[int, str] = {}

    def set(self, rows: list[int], verdict: str) -> None:
        if verdict not in (AUTO, REJECT, FORCE, REPLACED):
            raise RotavgError(f"an overrule must be {REJECT}, {FORCE} or {AUTO}, not {verdict!r}")
        merged = self.rows | dict.fromkeys(rows, verdict)
        overruled = {row: value for row, value in merged.items() if value != AUTO}
        if overruled != self.rows:
            self.rows = overruled


def marked(rows: dict[int, str], count: int, *verdicts: str) -> np.ndarray:
    """A mask over the first `count` edges, of those that `rows` gives one of the `verdicts`."""
    mask = np.zeros(count, bool)
    mask[[row for row, verdict in rows.items() if verdict in verdicts and row < count]] = True
    return mask
