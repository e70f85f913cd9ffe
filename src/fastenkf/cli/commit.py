"""Giving finished files their names, so that an interruption never mixes old and new ones."""

from __future__ import annotations

import ctypes
import os
import shutil
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_FLUSHES_AT_ONCE = 4  # which keep the disk's queue full


def flush(paths: Sequence[Path]) -> None:
    """Put files and Zarr stores on disk, so that a crash after the rename finds them complete."""
    files = [one for path in paths for one in (path.rglob("*") if path.is_dir() else [path])]
    with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
        list(pool.map(_flush, filter(Path.is_file, files)))


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def replace_all(new: Path, folder: Path, names: Sequence[str], spare: Path) -> None:
    """Move the entries `names` from `new` into `folder`, and those that they replace to `spare`.

    All old ones leave before a new one arrives, so that not even `kill -9` mixes them. After any
    other interruption they are back.
    """
    old = [name for name in names if os.path.lexists(folder / name)]
    moves = [(folder / name, spare / name) for name in old]
    moves += [(new / name, folder / name) for name in names]
    begun = 0
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun += 1
            os.replace(source, target)
    except BaseException:
        with uninterrupted():
            for source, target in reversed(moves[:begun]):
                if not os.path.lexists(source):
                    os.rename(target, source)
        raise


def exchange(new: Path, old: Path) -> bool:
    """Swap two folders in one step, if the system can."""
    if sys.platform != "linux" or not hasattr(library := ctypes.CDLL(None), "renameat2"):
        return False
    shutil.copymode(old, new)
    return not library.renameat2(_AT_FDCWD, bytes(new), _AT_FDCWD, bytes(old), _RENAME_EXCHANGE)


def is_replaceable(folder: Path, names: Sequence[str]) -> bool:
    """Whether a new folder of these entries could take this one's place unnoticed."""
    entries = {folder / name for name in names}
    above = {
        parent for entry in entries for parent in entry.parents if parent.is_relative_to(folder)
    }
    held = {child for parent in above if parent.is_dir() for child in parent.iterdir()}
    if not held <= entries | above or any(parent.is_symlink() for parent in above):
        return False
    own, outer = folder.stat(), folder.parent.stat()
    return (
        (own.st_dev, own.st_uid, own.st_gid) == (outer.st_dev, outer.st_uid, outer.st_gid)
        and os.access(folder.parent, os.W_OK)
        and not os.path.ismount(folder)
        and not Path.cwd().is_relative_to(folder)
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM, for a moment in which finishing is safer than stopping."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                restore.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield
