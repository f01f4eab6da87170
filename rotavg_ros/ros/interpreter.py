"""Keeps Python's own pauses short, so that map -> odom stays steady on a large graph."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_INTERVAL = 0.0005  # seconds for which a solve may keep the GIL from intake and TF
_LONG_TURN = 0.005
_FREEZE_EVERY = 2000  # edges


@contextmanager
def long_turns() -> Iterator[None]:
    """A solve keeps the GIL for whole NumPy calls. With short turns, intake would fall behind."""
    sys.setswitchinterval(_LONG_TURN)
    try:
        yield
    finally:
        sys.setswitchinterval(_SWITCH_INTERVAL)


class Interpreter:
    def __init__(self) -> None:
        sys.setswitchinterval(_SWITCH_INTERVAL)
        self._frozen = -_FREEZE_EVERY

    def graph_has(self, edges: int) -> None:
        """Hide the stored edges from the garbage collector, which stops all threads to scan."""
        if edges < self._frozen:  # After a reset, let the old graph go.
            gc.unfreeze()
        elif edges < self._frozen + _FREEZE_EVERY:
            return
        gc.collect()
        gc.freeze()
        self._frozen = edges
