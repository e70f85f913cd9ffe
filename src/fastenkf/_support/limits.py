"""Size limits, so that impossible work is refused at once rather than killed later."""

from pathlib import Path

from fastenkf._support.errors import InputError

MOST_MEMBERS = 10_000
MOST_DENSE_ROWS = 20_000

# Asking the system costs more than a small analysis.
_ALWAYS_FITS = 1 << 26


def available_memory() -> int | None:
    """Bytes that this process can still take, where the system tells (Linux)."""
    free = _entry("/proc/meminfo", "MemAvailable:")
    if free is None:
        return None
    ceiling = _entry("/sys/fs/cgroup/memory.max")
    if ceiling is None:
        return 1024 * free
    return min(1024 * free, ceiling - (_entry("/sys/fs/cgroup/memory.stat", "anon ") or 0))


def require_memory(what: str, size: int) -> None:
    free = None if size <= _ALWAYS_FITS else available_memory()
    if free is not None and size > free:
        raise InputError(
            f"{what} needs {size / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB are available",
            kind="memory",
        )


def require_dense(what: str, rows: int) -> None:
    """Check that a square float64 matrix and its factor are within the limit and the memory."""
    if rows > MOST_DENSE_ROWS:
        raise InputError(
            f"{what} would be a dense {rows:,} × {rows:,} matrix; "
            f"the limit is {MOST_DENSE_ROWS:,} rows"
        )
    require_memory(what, 2 * 8 * rows * rows)


def _entry(path: str, label: str = "") -> int | None:
    """The number after `label` in a system file."""
    try:
        lines = Path(path).read_text().splitlines()
        return next(int(line[len(label) :].split()[0]) for line in lines if line.startswith(label))
    except (OSError, ValueError, StopIteration):
        return None
