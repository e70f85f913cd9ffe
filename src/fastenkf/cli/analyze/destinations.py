"""Where a run writes: scratch paths that get the outputs' names once all are complete."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.cli.analyze.options import INPUTS, OUTPUTS
from fastenkf.cli.output import whole_file, whole_folder


class Destinations:
    """Refuses at once what cannot be written. Closing `stack` without an error names the files.

    `paths` holds the outputs as the user gave them, by option.
    """

    def __init__(self, arguments: Namespace, stack: ExitStack) -> None:
        output, overwrite = arguments.output, arguments.overwrite
        others, names = _given(arguments, OUTPUTS), _member_names(arguments.forecast)
        analyses = [output / name for name in names] or [output]
        given = _given(arguments, INPUTS).values()
        inputs = [path for one in given for path in (one if isinstance(one, list) else [one])]
        _check_apart(inputs, [*analyses, *others.values()])
        self.paths = {"output": output, **others}
        if names:
            analyses = stack.enter_context(whole_folder(output, names, overwrite=overwrite))
        else:
            analyses = [stack.enter_context(whole_file(output, overwrite=overwrite))]
        self._scratch = {"output": analyses}
        for option, path in others.items():
            self._scratch[option] = [stack.enter_context(whole_file(path, overwrite=overwrite))]

    @contextmanager
    def writing(self, option: str) -> Iterator[list[Path]]:
        """The scratch paths of an output. An error names the output rather than them."""
        try:
            yield self._scratch[option]
        except OSError as error:
            raise OSError(f"cannot write {self.paths[option]}: {error.strerror or error}") from None


def _given(arguments: Namespace, options: tuple[str, ...]) -> dict[str, Any]:
    return {option: path for option in options if (path := getattr(arguments, option))}


def _member_names(paths: list[Path]) -> list[str]:
    """The files' names in the output folder; with their own folders if the names alone clash."""
    if len(paths) == 1:
        return []
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    absolute = [os.path.abspath(path) for path in paths]
    return [os.path.relpath(path, os.path.commonpath(absolute)) for path in absolute]


def _check_apart(inputs: list[Path], outputs: list[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"cannot write {path}: it is an input, or another output, of this run")
        taken.add(path.resolve())
