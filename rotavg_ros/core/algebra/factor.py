"""Sparse factorisation of a positive definite matrix."""

import ctypes
import sys
import threading

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import SuperLU, splu

_LARGE = 15_000  # unknowns
_this_thread = threading.local()
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

# glibc maps each large block anew, page fault by page fault, until it has freed a larger one.
np.empty(16 << 20, np.uint8)


class Factor:
    """SuperLU as a Cholesky solver: a symmetric ordering and no pivoting.

    SciPy frees a factor only in the thread that made it, and leaks it in any other. So one that is
    dropped elsewhere is handed back, and goes when that thread next factors.
    """

    def __init__(self, matrix: csc_matrix, ordering: str = "MMD_AT_PLUS_A", block: int = 1) -> None:
        self._returns: list[SuperLU] = vars(_this_thread).setdefault("returns", [])
        self._returns.clear()
        if _malloc_trim and matrix.shape[0] > _LARGE:
            # SuperLU reserves many times what it fills. On used pages, all of it stays resident.
            _malloc_trim(0)
        options = {"SymmetricMode": True, "Equil": False}
        self._lu = splu(
            matrix, ordering, diag_pivot_thresh=0.0, relax=block, panel_size=block, options=options
        )

    def __del__(self) -> None:
        if "_lu" in vars(self) and self._returns is not vars(_this_thread).get("returns"):
            self._returns.append(vars(self).pop("_lu"))

    @property
    def places(self) -> np.ndarray:
        """Each unknown's place in the order of elimination."""
        return self._lu.perm_c.astype(np.intp)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self._lu.solve(b)
