"""Progress bars for the phases of a run."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from fastenkf._support.parallel import reporting_progress

_PATIENCE = 1.0  # seconds before a bar appears
_FORMAT = "{desc} {percentage:3.0f}% |{bar}| {elapsed}"


@contextmanager
def showing_progress(phase: str) -> Iterator[None]:
    """A bar on a terminal, once the phase has proved long. Each pass of a filter fills it anew."""
    bar = tqdm(
        desc=phase, total=1, bar_format=_FORMAT, delay=_PATIENCE, leave=False, disable=None,
        miniters=0,
    )  # fmt: skip

    def advance(done: int, total: int) -> None:
        bar.n = done / total
        bar.update(0)

    with bar, reporting_progress(advance):
        yield
