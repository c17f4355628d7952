"""`python -m drf_throttles`, also installed as `drf-throttles`. It needs no Django project."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence

from . import __version__
from .replay import command
from .replay.terminal import say
from .replay.text import ReplayError


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="drf-throttles")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    command.add_arguments(commands.add_parser("replay", help=command.HELP, description=command.HELP))
    options = vars(parser.parse_args(arguments))
    try:
        command.run(options, sys.stdout, sys.stderr)
        sys.stdout.flush()
    except ReplayError as error:
        say(sys.stderr, f"Error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # as under `| head`; without this, Python complains again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
