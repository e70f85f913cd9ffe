"""Where a run writes: scratch paths that get the outputs' names once all are complete."""

from __future__ import annotations

import os
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.cli.analyze.options import INPUTS, OUTPUTS
from fastenkf.cli.commit import flush, uninterrupted
from fastenkf.cli.output import whole_file, whole_folder
from fastenkf.io.formats import format_of, is_zarr
from fastenkf.io.stores import import_zarr

_NOT_NETCDF = {
    ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".bufr", ".csv", ".tsv", ".txt",
    ".json", ".parquet", ".xlsx", ".npy", ".npz", ".mat", ".pkl", ".tif", ".tiff", ".png", ".pdf",
    ".zip", ".gz", ".bz2", ".xz", ".tar",
}  # fmt: skip
_MAY_BE_ZARR = ("output", "mean", "spread")
_OWN_FORMAT = ("plot", "obs_out")


class Destinations:
    """Refuses at once what cannot be written. `commit` names the files.

    `paths` holds the outputs as the user gave them, by option. `workspace` is a folder for scratch
    files on the disk of the analysis.
    """

    def __init__(self, arguments: Namespace, stack: ExitStack) -> None:
        output, overwrite = arguments.output, arguments.overwrite
        others, names = _given(arguments, OUTPUTS), _member_names(arguments.forecast)
        analyses = [output / name for name in names] or [output]
        given = _given(arguments, INPUTS).values()
        inputs = [path for one in given for path in (one if isinstance(one, list) else [one])]
        _check_apart(inputs, [*analyses, *others.values()])
        first, is_grib = arguments.forecast[0], format_of(arguments.forecast[0]) == "grib"
        self.paths = {"output": output, **others}
        for option, path in self.paths.items():
            is_copy = option == "output" and path.suffix == first.suffix and not is_grib
            if path.suffix.lower() == ".zarr":
                if option not in _MAY_BE_ZARR or (option == "output" and names):
                    raise InputError(
                        f"cannot write {path}: only the analysis of one file with all the "
                        "members, --mean and --spread can be a Zarr store"
                    )
                import_zarr(path)
            if path.suffix.lower() in _NOT_NETCDF and option not in _OWN_FORMAT and not is_copy:
                raise InputError(
                    f"cannot write {path}: it would be NetCDF, not {path.suffix}; end it in .nc"
                )
        self.stale = _stale_members(output, names)
        self._stack = stack = stack.enter_context(ExitStack())
        # Entered first, so that it is named last: a run that is cut short can be repeated.
        memory = others.pop("memory", None)
        last = (
            {"memory": [stack.enter_context(whole_file(memory, overwrite=True))]} if memory else {}
        )
        if names:
            analyses = stack.enter_context(whole_folder(output, names, overwrite=overwrite))
        else:
            analyses = [stack.enter_context(whole_file(output, overwrite=overwrite))]
        self._scratch = {"output": analyses, **last}
        hidden = next(parent for parent in analyses[0].parents if parent.suffix == ".partial")
        self.workspace = Path(tempfile.mkdtemp(dir=hidden))
        for option, path in others.items():
            self._scratch[option] = [stack.enter_context(whole_file(path, overwrite=overwrite))]

    @contextmanager
    def writing(self, option: str) -> Iterator[list[Path]]:
        """The scratch paths of an output. An error names the output rather than them."""
        try:
            yield self._scratch[option]
        except OSError as error:
            # HDF5 wraps the system's reason in lines of its own details.
            number = error.errno or 0
            reason = os.strerror(number) if number > 0 else error.strerror or error
            line = str(reason).partition("\n")[0]
            raise OSError(f"cannot write {self.paths[option]}: {line}") from None

    def abandon(self, option: str) -> None:
        """Go on without this output."""
        del self.paths[option]
        self._scratch.pop(option)[0].unlink(missing_ok=True)

    def commit(self) -> None:
        """A full disk may show only now, so all are on disk before the first gets its name."""
        for option in self.paths:
            with self.writing(option) as paths:
                flush(paths)
        with uninterrupted():
            self._stack.close()


def _given(arguments: Namespace, options: tuple[str, ...]) -> dict[str, Any]:
    return {option: path for option in options if (path := getattr(arguments, option))}


def _member_names(paths: list[Path]) -> list[str]:
    """The files' names in the output folder; with their own folders if the names alone clash."""
    if len(paths) == 1:
        return []
    paths = [_as_netcdf(path) if format_of(path) == "grib" else path for path in paths]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    absolute = [os.path.abspath(path) for path in paths]
    return [os.path.relpath(path, os.path.commonpath(absolute)) for path in absolute]


def _as_netcdf(grib: Path) -> Path:
    is_named = re.fullmatch(r"\.gri?b[12]?", grib.suffix.lower())
    return grib.with_name(f"{grib.stem if is_named else grib.name}.nc")


def _stale_members(folder: Path, names: list[str]) -> list[Path]:
    """What the folder holds besides, under a member's name but for the numbers."""
    shapes = {re.sub(r"\d+", "0", name) for name in names}
    written = {folder / name for name in names}
    depths = {len(Path(name).parts) for name in names}
    return sorted(
        path
        for depth in depths
        for path in folder.glob("/".join("*" * depth))
        if path not in written and re.sub(r"\d+", "0", str(path.relative_to(folder))) in shapes
    )


def _check_apart(inputs: list[Path], outputs: list[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    stores = set(filter(is_zarr, taken))
    for path in outputs:
        if path.resolve() in taken or not stores.isdisjoint(path.resolve().parents):
            raise InputError(f"cannot write {path}: it is an input, or another output, of this run")
        taken.add(path.resolve())
