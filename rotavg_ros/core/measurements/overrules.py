"""The user's word on edges, which goes before the engine's."""

import numpy as np

from rotavg_ros.core.errors import RotavgError

AUTO, REJECT, FORCE, REPLACED = "auto", "reject", "force", "replaced"


class Overrules:
    """By an edge's place in the order of arrival. `rows` is replaced, never changed in place."""

    def __init__(self) -> None:
        self.rows: dict[int, str] = {}

    def set(self, rows: list[int], verdict: str) -> None:
        if verdict not in (AUTO, REJECT, FORCE, REPLACED):
            raise RotavgError(f"an overrule must be {REJECT}, {FORCE} or {AUTO}, not {verdict!r}")
        changed = {r: v for r, v in (self.rows | dict.fromkeys(rows, verdict)).items() if v != AUTO}
        if changed != self.rows:
            self.rows = changed


def marked(rows: dict[int, str], count: int, *verdicts: str) -> np.ndarray:
    """A mask over the first `count` edges."""
    mask = np.zeros(count, bool)
    mask[[row for row, verdict in rows.items() if verdict in verdicts and row < count]] = True
    return mask
