"""The `fastenkf` command.

Each subcommand is a module with `add_arguments`, and with `run`, which returns the exit status.
"""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from fastenkf._support.errors import InputError

__all__ = ["main"]

_COMMANDS = ("demo", "analyze", "twin", "info")
_BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    try:
        parser = _parser()
        arguments = parser.parse_args(argv)
        if arguments.command is None:
            parser.print_help()
            status = 0
        else:
            with _unwinding_on_kill():
                status = arguments.command.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does; Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError, MemoryError) as error:
        print(f"fastenkf: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("fastenkf: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    return status


@contextmanager
def _unwinding_on_kill() -> Iterator[None]:
    """Turn SIGTERM into an exception, so that unfinished output is removed."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            restore.callback(signal.signal, signal.SIGTERM, before)
        yield


def _parser() -> argparse.ArgumentParser:
    # Abbreviations are off because a new option would break the scripts that use them.
    parser = _Parser("fastenkf", description="Ensemble Kalman filter analysis.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=version("fastenkf"))
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=module)
        module.add_arguments(command)
    return parser
