"""The one exception that the package raises for bad input, and those that it survives."""

from numpy.linalg import LinAlgError

BREAKDOWNS = FloatingPointError, LinAlgError, RuntimeError  # The last is SuperLU's.


class RotavgError(ValueError):
    """An edge, file or setting cannot be used. The message names the cause."""
