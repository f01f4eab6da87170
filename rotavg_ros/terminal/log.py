"""The commands' log: warnings, and notes on what was used, all on standard error."""

import logging


class _Formatter(logging.Formatter):
    def __init__(self, program: str) -> None:
        super().__init__()
        self._program = program

    def format(self, record: logging.LogRecord) -> str:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        return f"{self._program}: {kind}: {super().format(record)}"


def log_to_terminal(program: str) -> None:
    """Unless the log goes somewhere already."""
    if not logging.getLogger().handlers:
        handler = logging.StreamHandler()
        handler.setFormatter(_Formatter(program))
        logging.basicConfig(handlers=[handler])
        logging.getLogger("rotavg_ros").setLevel(logging.INFO)
