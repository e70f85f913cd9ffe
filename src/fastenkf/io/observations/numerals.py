"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from fastenkf._kernels.text import read_decimals
from fastenkf._support.arrays import Array
from fastenkf.io.observations.cells import BadCell, Cells

_MISSING_WORDS = re.compile(
    r"[-.?*/_]*|[-+]?nan|nat|#?n[/.]?a\.?|null|none|nil|missing|m|mm|nd|n\.d\.|\\n|<na>"
    r"|#(div/0|value|num|ref|null)!"
)
_NUMBER = re.compile(r"([-+]?)([\d.,' ]{0,400}\d[.,]?)(?:[ed]([-+]?\d+))?")
# One mark before exactly three digits: a decimal mark to some, a group of thousands to others.
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_HEMISPHERE = re.compile(r"([nsew]?) ?([^nsew°º]+?) ?[°º]? ?([nsew]?)")
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "\ufeff": None, "\u200b": None})
_ROWS_OF_EVIDENCE = 10_000
_ROWS_AT_ONCE = 1 << 15
# The shapes of a cell, as the kernel names them. An ambiguous one is as `_EITHER` describes.
_WHOLE, _POINT, _COMMA, _AMBIGUOUS, _OTHER, _LONG = 0, 1, 2, 4, 8, 16
_SIMPLE = (_WHOLE, _POINT, _COMMA, _POINT | _AMBIGUOUS, _COMMA | _AMBIGUOUS)


def parse_numbers(
    cells: Cells, beside: Callable[[], set[str]], small: bool, missing: Collection[str]
) -> Array:
    """The cells as floats, with NaN for the empty ones, words such as NA and those in `missing`.

    The cells, or the decimal marks used `beside` them, must show what "1,234" means, unless the
    numbers are known to be `small`; those may be degrees such as "97.5°W".
    """
    values, shapes = np.empty(len(cells)), np.empty(len(cells), np.uint8)
    for start in range(0, len(cells), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        values[rows], shapes[rows] = _simple_numbers(cells.take(rows))
    # The first cell of each simple shape stands for all: it is read with the others, one by one.
    examples = {
        shape: int(np.argmax(is_it)) for shape in _SIMPLE if (is_it := shapes == shape).any()
    }
    rest = np.flatnonzero(shapes == _OTHER)
    others = cells.take(rest).coded()
    texts = ["" if label in missing else label for label in others.labels]
    try:
        read = parse_each([*texts, *(cells[row] for row in examples.values())], beside, small)
    except BadCell as bad:
        is_other = bad.row < len(texts)
        row = (
            rest[others.first_row(bad.row)]
            if is_other
            else [*examples.values()][bad.row - len(texts)]
        )
        raise BadCell(int(row), bad.reason) from None
    values[rest] = read[others.codes]
    for (shape, row), meant in zip(examples.items(), read[len(texts) :], strict=True):
        if shape & _AMBIGUOUS and meant != values[row]:
            values[shapes == shape] = np.rint(1000 * values[shapes == shape])
    return values


def is_missing_word(text: str) -> bool:
    return _MISSING_WORDS.fullmatch(text.lower()) is not None


def decimal_marks(columns: Iterable[Cells]) -> set[str]:
    """The marks that the first rows of these columns use, which cannot group thousands."""
    samples = {cell for column in columns for cell in column.take(slice(_ROWS_OF_EVIDENCE))}
    if not any("," in sample for sample in samples):
        return set()
    return {_decimal_mark(_plain(sample), sure=True) for sample in samples} - {""}


def parse_each(cells: Sequence[str], beside: Callable[[], set[str]], small: bool) -> Array:
    """As `parse_numbers`, one cell at a time."""
    forms = [_plain(cell) for cell in cells]
    # A column's own decimal mark counts before the others'. Only a number that cannot be read in
    # another way, such as 1,234.5, shows that it groups thousands.
    marks = set(map(_decimal_mark, forms)) - {""} or beside() or {"."}
    grouping = set(map(_grouping_mark, forms))
    values = np.empty(len(cells))
    for row, form in enumerate(forms):
        try:
            values[row] = _degrees(form) if small else _number(form, marks, grouping)
        except ValueError as error:
            raise BadCell(row, f"{cells[row].strip()[:80]!r} {error}") from None
    return values


def _simple_numbers(cells: Cells) -> tuple[Array, Array]:
    """The shape of each cell, and its value if it is digits with at most one mark, as decimal."""
    values, shapes = np.empty(len(cells)), np.empty(len(cells), np.uint8)
    read_decimals(*cells.bounds(), values, shapes)
    if len(long := np.flatnonzero(shapes & _LONG)):
        values[long] = [float(cell.replace(",", ".")) for cell in cells.take(long)]
        shapes[long] -= _LONG
    return values, shapes


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell.replace("º", "°")).translate(_SIGNS).strip().lower()
    # Spreadsheets keep a number as text by ="1.5" or '1.5, and accountants write −1.5 as (1.5).
    text = re.sub(r"""^="(.*)"$|^'(.*)$""", lambda match: match[1] or match[2] or "", text)
    return re.sub(r"^\((\d[\d.,' ]*)\)$", r"-\1", text)


def _decimal_mark(form: str, sure: bool = False) -> str:
    """The decimal mark that this number proves, if any. With `sure` it cannot group thousands."""
    match = _NUMBER.fullmatch(form)
    if match is None:
        return ""
    digits = match[2]
    if _EITHER.fullmatch(digits) and not (sure or match[3]):
        return ""
    if not _EITHER.fullmatch(digits) and (grouped := _GROUPED.fullmatch(digits)):
        return grouped[2] or {".": ",", ",": "."}.get(grouped[1], "")
    return next((mark for mark in ".," if mark in digits), "")


def _grouping_mark(form: str) -> str:
    digits = form.lstrip("-+")
    grouped = None if _EITHER.fullmatch(digits) else _GROUPED.fullmatch(digits)
    return grouped[1] if grouped else ""


def _number(form: str, decimal_marks: set[str], grouping_marks: set[str]) -> float:
    if _MISSING_WORDS.fullmatch(form):
        return math.nan
    if re.fullmatch(r"[-+]?inf(inity)?", form):
        return float(form)
    match = _NUMBER.fullmatch(form)
    if match is None:
        raise ValueError("is not a number; if it marks a missing value, give it with --obs-missing")
    sign, digits, exponent = match[1], match[2].strip(), match[3]
    if _EITHER.fullmatch(digits) and not exponent:
        mark = digits[-4]
        if mark in grouping_marks and mark not in decimal_marks:
            digits = digits.replace(mark, "")
        elif decimal_marks != {mark}:
            raise ValueError(
                f"may be {digits.replace(mark, '')} or {digits.replace(mark, '.')}; write the "
                "table with one decimal mark and without separators of thousands"
            )
    elif grouped := _GROUPED.fullmatch(digits):
        digits = digits if _EITHER.fullmatch(digits) else digits.replace(grouped[1], "")
    try:
        return float(f"{sign}{digits.replace(',', '.')}e{exponent or 0}")
    except ValueError:
        raise ValueError("is not a number") from None


def _degrees(form: str) -> float:
    match = _HEMISPHERE.fullmatch(form)
    side, digits = (match[1] + match[3], match[2]) if match else ("", form)
    if _MISSING_WORDS.fullmatch(form) or len(side) > 1 or (side and digits[0] in "-+"):
        side, digits = "", form
    degrees = _number(digits, {"," if "," in digits else "."}, set())
    return -degrees if side in ("s", "w") else degrees
