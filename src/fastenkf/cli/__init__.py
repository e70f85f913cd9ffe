"""The `fastenkf` command.

Each subcommand is a module with `add_arguments`, and with `run`, which returns the exit status. One
that is slow to import may have `load`, which is called first.
"""

import argparse
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import NoReturn

import fastenkf
from fastenkf._support.errors import InputError

__all__ = ["main"]

_COMMANDS = ("demo", "analyze", "twin", "info")
_BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> NoReturn:  # type: ignore[override]
        print(fastenkf.__version__)
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status.

    Without any it takes the process's, and takes the process to be there for the command alone.
    """
    try:
        with _loading(argv is None):
            parser = _parser()
            arguments = parser.parse_args(argv)
            if argv is None and hasattr(arguments.command, "load"):
                arguments.command.load(arguments)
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
    if argv is None:
        gc.freeze()  # or Python would look through all objects once more as it exits
    return status


@contextmanager
def _loading(owns_process: bool) -> Iterator[None]:
    """Modules live for good, and looking for garbage among them costs a third of their import."""
    with ExitStack() as restore:
        if owns_process:
            gc.disable()
            restore.callback(gc.enable)
            restore.callback(gc.freeze)
        yield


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
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    parser.set_defaults(command=None)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"{__name__}.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=module)
        module.add_arguments(command)
    return parser
