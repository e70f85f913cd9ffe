"""Numbers as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fastenkf._support.arrays import Array

_MISSING_WORDS = re.compile(
    r"[-.?*/_]*|[-+]?nan|#?n[/.]?a\.?|null|none|nil|missing|m|mm|nd|n\.d\.|\\n|<na>"
    r"|#(div/0|value|num|ref|null)!"
)
_NUMBER = re.compile(r"([-+]?)([\d.,' ]*\d[.,]?)(?:[ed]([-+]?\d+))?")
# One mark before exactly three digits: a decimal mark to some, a group of thousands to others.
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_HEMISPHERE = re.compile(r"([nsew]?) ?([^nsew°º]+?) ?[°º]? ?([nsew]?)")
_SIGNS = str.maketrans({"−": "-", "–": "-", "—": "-", "’": "'", "\ufeff": None, "\u200b": None})
_ROWS_OF_EVIDENCE = 10_000


@dataclass
class BadNumber(Exception):
    row: int
    reason: str


def parse_numbers(cells: Sequence[str], beside: Iterable[Sequence[str]], small: bool) -> Array:
    """The cells as floats, with NaN for the empty ones and for words such as NA.

    The cells and the columns `beside` them must show what "1,234" means, unless the numbers are
    known to be `small`; those may be degrees such as "97.5°W".
    """
    samples = [sample for column in beside for sample in islice(column, _ROWS_OF_EVIDENCE)]
    text = "".join(cells)
    if "_" not in text and not any("," in sample for sample in samples):
        try:
            return np.array([cell or "nan" for cell in cells], np.float64)
        except ValueError:
            pass
    forms = {cell: _plain(cell) for cell in cells}
    own = {_decimal_mark(form) for form in forms.values()} - {""}
    marks = own | {_decimal_mark(_plain(sample), sure=True) for sample in set(samples)} - {""}
    # A column's own decimal mark counts before the others'. Only a number that cannot be read in
    # another way, such as 1,234.5, shows that it groups thousands.
    marks = own or marks or {"."}
    grouping = {_grouping_mark(form) for form in forms.values()}
    values = {}
    for cell, form in forms.items():
        try:
            values[cell] = _degrees(form) if small else _number(form, marks, grouping)
        except ValueError as error:
            raise BadNumber(cells.index(cell), f"{cell.strip()!r} {error}") from None
    return np.array([values[cell] for cell in cells], np.float64)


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
