"""Keeps the process's pauses short and its memory tight on a large graph."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_INTERVAL = 0.0005  # seconds for which a solve may keep the GIL from intake and TF
_LONG_TURN = 0.005
_FREEZE_EVERY = 2000  # edges
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h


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
        # Left alone, glibc keeps what each thread's solves have freed, several times the need.
        if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
            mallopt(_M_MMAP_THRESHOLD, 4 << 20)
            mallopt(_M_TRIM_THRESHOLD, 32 << 20)
            mallopt(_M_ARENA_MAX, 2)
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
