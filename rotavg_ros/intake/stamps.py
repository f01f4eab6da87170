"""The unit of stamps, which are whole nanoseconds, and the tolerances on them."""

from typing import Any

SECOND_NS = 10**9
# Stamps that were written as decimal seconds may be off by this.
STAMP_TOLERANCE_NS = SECOND_NS // 1000
# A message that is out of order by less than this is late. Beyond it, the clock has gone back.
MAX_LATENESS_NS = SECOND_NS // 2


def nanoseconds(stamp: Any) -> int:
    """Of a message's stamp."""
    return stamp.sec * SECOND_NS + stamp.nanosec
