"""The one exception that the package raises for bad input, and those that it survives."""

from numpy.linalg import LinAlgError

# What exhausted precision raises. The last is SuperLU's.
NUMERICAL_ERRORS = FloatingPointError, LinAlgError, RuntimeError


class RotavgError(ValueError):
    """An edge, file or setting cannot be used. The message names the cause."""
