"""The map's origin on the Earth: the first good fix or, if none comes, the best one."""

from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.intake.sensors.messages import Fix
from rotavg_ros.intake.stamps import SECOND_NS

_GOOD_SIGMA_M = 10.0  # Any receiver reaches this under an open sky.
_FAIR_SIGMA_M = 100.0  # as among tall buildings; a worse one is still searching
_PATIENCE_NS = 30 * SECOND_NS  # from the first fair fix: as long as a cold start takes


class DatumChoice:
    def __init__(self, given: Datum | None) -> None:
        self.datum = given
        self._best: Fix | None = None
        self._fair_since_ns: int | None = None

    def offer(self, stamp_ns: int, fix: Fix) -> None:
        if self.datum:
            return
        self._best = min(self._best or fix, fix, key=_badness)
        if self._fair_since_ns is None and fix.sigma_m <= _FAIR_SIGMA_M:
            self._fair_since_ns = stamp_ns
        since_ns = self._fair_since_ns
        has_waited = since_ns is not None and abs(stamp_ns - since_ns) >= _PATIENCE_NS
        if has_waited or (fix.has_height and fix.sigma_m <= _GOOD_SIGMA_M):
            self.settle()

    def settle(self) -> None:
        """Wait no longer."""
        if self._best and not self.datum:
            self.datum = self._best.geodetic


def _badness(fix: Fix) -> tuple[bool, bool, float]:
    return fix.sigma_m > _FAIR_SIGMA_M, not fix.has_height, fix.sigma_m
