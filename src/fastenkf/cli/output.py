"""Results that appear whole or not at all, and pictures."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from fastenkf._support.errors import InputError
from fastenkf._support.figures import new_figure
from fastenkf.cli.commit import exchange, flush, is_replaceable, replace_all
from fastenkf.io.formats import is_zarr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def whole_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A scratch path of the same name, which becomes `path` if the block ends without error.

    Nothing does if the block leaves no file there. Enter it before long work, so that a path that
    cannot be written is refused at once.
    """
    _check_free(path, overwrite)
    target = path.resolve()
    with _scratch_folder(target.parent, path) as scratch:
        written = scratch / path.name
        yield written
        if written.exists():
            flush([written])
            _check_free(path, overwrite)
            if not (written.is_dir() or target.is_dir()):
                written.replace(target)
            elif not (written.is_dir() and target.is_dir() and exchange(written, target)):
                written.rename(scratch / target.name)
                replace_all(scratch, target.parent, [target.name], scratch / ".replaced")


@contextmanager
def whole_folder(path: Path, names: Iterable[str], *, overwrite: bool) -> Iterator[list[Path]]:
    """Scratch paths for the files `names`, which appear in the folder `path` once all are written.

    A folder that exists keeps its other files.
    """
    names = list(names)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but the output is a folder with one file per member")
    for name in names:
        _check_free(path / name, overwrite)
    target = path.resolve()
    whole = not target.exists() or is_replaceable(target, names)
    with _scratch_folder(target.parent if whole else target, path) as scratch:
        folder = scratch / "files"
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        yield [folder / name for name in names]
        flush([folder / name for name in names])
        for name in names:
            _check_free(path / name, overwrite)
        if not target.exists():
            folder.rename(target)
        elif not (whole and is_replaceable(target, names) and exchange(folder, target)):
            replace_all(folder, target, names, scratch / "replaced")


def check_picture(path: Path) -> None:
    """Refuses, before the work, a picture that could not be drawn or saved in its format."""
    if path.suffix[1:].lower() not in new_figure(1, 1).canvas.get_supported_filetypes():
        raise InputError(f"the name of a picture must end in .png, .pdf, .svg or the like: {path}")


def save_picture(draw: Callable[[], Figure], path: Path) -> None:
    import matplotlib

    # Units and names come from the files, and a dollar sign in them is no formula.
    with matplotlib.rc_context({"text.parse_math": False}):
        draw().savefig(path)


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file() and not is_zarr(path):
        raise InputError(f"cannot write {path}: it exists and is not a regular file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; give --overwrite to replace it")


@contextmanager
def _scratch_folder(parent: Path, target: Path) -> Iterator[Path]:
    """A hidden folder on the target's file system, from which a rename is atomic."""
    try:
        scratch = tempfile.TemporaryDirectory(
            prefix=".fastenkf-", suffix=".partial", dir=parent, ignore_cleanup_errors=True
        )
    except FileNotFoundError:
        raise InputError(f"cannot write {target}: there is no folder {parent}") from None
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}") from None
    with scratch as name:
        yield Path(name)
