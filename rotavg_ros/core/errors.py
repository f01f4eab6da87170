"""The one exception that the package raises for bad input."""


class RotavgError(ValueError):
    """An edge, file or setting cannot be used. The message names the cause."""
