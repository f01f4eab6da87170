"""The `rotavg` entry point."""

import argparse
import sys
from collections.abc import Sequence

from rotavg_ros.cli import convert, evaluate, replay, simulate, solve, table, track, view
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.terminal.log import log_to_terminal
from rotavg_ros.terminal.version import add_version_flag

_COMMANDS = {
    "track": track,
    "solve": solve,
    "view": view,
    "replay": replay,
    "convert": convert,
    "evaluate": evaluate,
    "simulate": simulate,
    "table": table,
}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="rotavg",
        description="Correct pose graphs by robust rotation averaging.",
        epilog="`rotavg COMMAND --help` describes a command.",
    )
    add_version_flag(parser)
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for command in _COMMANDS.values():
        command.add_parser(subparsers)
    args = parser.parse_args(argv)
    log_to_terminal("rotavg")
    try:
        return _COMMANDS[args.command].run(args) or 0
    except BrokenPipeError:  # Whoever read the output, `head` perhaps, has had enough.
        return 1
    except (RotavgError, OSError, MemoryError) as error:
        print(f"rotavg: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("rotavg: interrupted", file=sys.stderr)
        return 130


if __name__ == "__main__":
    sys.exit(main())
