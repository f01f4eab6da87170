"""Sparse factorisation of a symmetric positive definite matrix, P A Pᵀ = L U.

SciPy has no sparse Cholesky, so SuperLU stands in: with a symmetric fill-reducing ordering P, and
without pivoting, which such a matrix does not need. The rest of the module looks after memory.
"""

import ctypes
import sys
import threading

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import SuperLU, splu

_TRIM_ABOVE = 15_000  # unknowns; a smaller factorisation wastes too little memory to matter
_HEAP_BLOCK = 16 << 20  # bytes; above most work arrays, and within glibc's limit of 32 MiB

_this_thread = threading.local()
_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None

# glibc maps each large block anew, page fault by page fault, until it has freed a larger one.
# Freeing this one makes it reuse the heap for all that are smaller.
np.empty(_HEAP_BLOCK, np.uint8)


class SparseCholesky:
    """The factorisation of `matrix`, (n, n).

    `ordering` is SuperLU's `permc_spec`: minimum degree, or "NATURAL" if the matrix is already
    ordered. `block` is the number of neighbouring unknowns that share a pattern, as a pose's do.

    SciPy frees a factorisation only in the thread that made it, and leaks it in any other. So one
    that is dropped elsewhere is handed back, and is freed when that thread next makes one.
    """

    def __init__(self, matrix: csc_matrix, ordering: str = "MMD_AT_PLUS_A", block: int = 1) -> None:
        self._handed_back: list[SuperLU] = vars(_this_thread).setdefault("handed_back", [])
        self._handed_back.clear()
        if _malloc_trim and matrix.shape[0] > _TRIM_ABOVE:
            # SuperLU reserves many times what it fills. On used pages, all of it stays resident.
            _malloc_trim(0)
        self._lu = splu(
            matrix,
            permc_spec=ordering,
            diag_pivot_thresh=0.0,
            relax=block,
            panel_size=block,
            options={"SymmetricMode": True, "Equil": False},
        )

    def __del__(self) -> None:
        if "_lu" not in vars(self):  # The factorisation failed.
            return
        in_other_thread = self._handed_back is not vars(_this_thread).get("handed_back")
        if in_other_thread:
            self._handed_back.append(vars(self).pop("_lu"))

    @property
    def places(self) -> np.ndarray:
        """Each unknown's place in the order of elimination, (n,)."""
        return self._lu.perm_c.astype(np.intp)

    @property
    def entries(self) -> int:
        """Of L and U together."""
        return int(self._lu.nnz)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """The x with A x = b, for b of the shape (n,) or (n, k)."""
        return self._lu.solve(b)
