"""Dates and times of day as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from dateutil import parser

from fastenkf.io.observations.cells import BadCell

Day: TypeAlias = tuple[int, int, int]

_HOURS_EAST = {
    "z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "msk": 3, "sast": 2, "hkt": 8, "sgt": 8, "awst": 8, "jst": 9,
    "kst": 9, "acst": 9.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10, "akst": -9,
    "akdt": -8, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "est": -5, "edt": -4, "brt": -3,
}  # fmt: skip
# Each of these is used for more than one zone.
_UNCLEAR_ZONES = ("local", "lt", "lst", "ldt", "cst", "cdt", "ist", "bst", "ast")
ZONE_WORDS = "|".join(sorted([*_HOURS_EAST, *_UNCLEAR_ZONES], key=len, reverse=True))
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d)|(\.\d+))?"
_ZONE = rf"(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?(?: ?utc)?|{ZONE_WORDS}"
_HALF = r"(?P<half>[ap])\.? ?m\b\.?|uhr|h(?:rs)?\b"
_AFTER_CLOCK = rf" ?(?:{_HALF})? ?\(?(?P<zone>{_ZONE})?\)?(?!\w)"
_SECONDS = r"(?P<second>\d\d(?:[.,]\d+)?)"
_YEAR_FIRST = re.compile(
    r"(?P<day>\d{4}(?:[-/. ]+\d\d?[-/. ]+\d\d?(?!\d)|\d{4}))\.?"
    rf"(?:[t_ ,-]*(?P<hour>\d\d?)(?:[:.h ]?(?P<minute>\d\d)(?:[:. ]?{_SECONDS})?)?)?{_AFTER_CLOCK}"
)
# Among other words, a time of day shows by a colon, by what follows it, or by coming last.
_CLOCK = re.compile(
    r"(?:^|(?<=[ ,_])|(?<=\d{4}[:t]))"
    r"(?=\d\d?[:h]\d|\d{1,4}(?:\.\d\d)? ?(?:[ap]\.? ?m\b|z\b|utc|gmt|uhr|h\b)"
    r"|\d\d?(?:\.\d\d){1,2}$)"
    rf"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]{_SECONDS})?)?{_AFTER_CLOCK}"
)
_IN_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d\d?|\d{4})\.?")
_ORDERS = {"dmy": "dd/mm/yyyy", "mdy": "mm/dd/yyyy", "ymd": "yyyy/mm/dd"}
_SIGNS = str.maketrans({"−": "-", "–": "-", "年": "-", "月": "-", "日": " ", "'": None, '"': None})
_LONGEST = 80


class _Words(parser.parserinfo):
    """The months in English, German, French, Spanish, Italian, Portuguese and Dutch."""

    JUMP = [*parser.parserinfo.JUMP, "de", "klo", "kl", "um"]  # noqa: RUF012
    MONTHS = [  # noqa: RUF012
        tuple(names.split())  # type: ignore[misc]
        for names in (
            "jan january januar janv janvier ene enero gen gennaio janeiro januari",
            "feb february februar fevr fevrier febrero febbraio fev fevereiro februari",
            "mar march mrz marz mars marzo marco mrt maart",
            "apr april avr avril abr abril aprile",
            "may mai mayo mag maggio maio mei",
            "jun june juni juin junio giu giugno junho",
            "jul july juli juil juillet julio lug luglio julho",
            "aug august aout ago agosto augustus",
            "sep sept september septembre septiembre set settembre setembro",
            "oct october okt oktober octobre octubre ott ottobre out outubro",
            "nov november novembre noviembre novembro",
            "dec december dez dezember decembre dic diciembre dicembre dezembro",
        )
    ]


class Written(NamedTuple):
    """The parts of a written time. Each may be absent: "", NaN and ""."""

    day: str
    seconds: float  # since midnight
    zone: str


def split_time(text: str) -> Written:
    plain = text.lower()
    if not plain.isascii():
        letters = unicodedata.normalize("NFKD", plain.translate(_SIGNS))
        plain = "".join(one for one in letters if not unicodedata.combining(one))
    plain = " ".join(plain.lstrip("'=").strip('"').split())
    if len(plain) > _LONGEST:
        raise ValueError("is not a date")
    if match := _YEAR_FIRST.fullmatch(plain):
        day = match["day"]
    elif not _IN_NUMBERS.fullmatch(plain) and (match := _CLOCK.search(plain)):
        day = f"{plain[: match.start()]} {plain[match.end() :]}".strip(" ,_:").removesuffix(" at")
        day = re.sub(r"(?<=\d)t$", "", day)
    else:
        return Written(plain, math.nan, "")
    if match["hour"] is None:
        return Written(day, math.nan, match["zone"] or "")
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    second = float((match["second"] or "0").replace(",", "."))
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second >= 61 or seconds > 86_400:
        raise ValueError("is not a time of day")
    return Written(day, seconds, match["zone"] or "")


def read_days(texts: Sequence[str], order: str | None, near_year: int, advice: str) -> list[Day]:
    """Year, month and day of each text. All must have day and month in the same order.

    Unless `order` says which that is, the dates themselves must show it.
    """
    readings = []
    for row, text in enumerate(texts):
        if not (found := _readings(text, near_year)):
            raise BadCell(row, "is not a date")
        readings.append(found)
    orders = {order} if order else set(_ORDERS)
    for row, found in enumerate(readings):
        if not orders & set(found):
            expected = " or ".join(sorted(_ORDERS[one] for one in orders))
            raise BadCell(row, f"is not written {expected}, as the column's other dates are")
        orders &= set(found)
    for row, found in enumerate(readings):
        days = {found[one]: _ORDERS[one] for one in sorted(orders)}
        if len(days) > 1:
            either = " or ".join("{}-{:02}-{:02}".format(*day) for day in days)
            choices = " or ".join(f"{advice}={form}" for form in days.values())
            raise BadCell(row, f"is ambiguous: it may be {either}. Say which with {choices}")
    return [found[min(orders)] for found in readings]


def stated_order(label: str) -> str | None:
    """The order that a header such as "date (dd.mm.yyyy)" gives."""
    match = re.search(
        r"\b([dtjmya])\1{0,3}[-/. ]([dtjm])\2?[-/. ]([dtjya])\3{0,3}\b", label.lower()
    )
    letters = "".join(match.groups()) if match else ""
    orders = {"dmy": "[dtj]m[yaj]", "mdy": "m[dj][ya]", "ymd": "[yaj]m[dt]"}
    return next((order for order, form in orders.items() if re.fullmatch(form, letters)), None)


def stated_zone(label: str) -> str:
    """The zone that a header such as "time (UTC+9)" or "time_jst" names, or ""."""
    if (place := re.search(r"\b[A-Z][a-z]+(/[A-Z][\w-]+)+", label)) and _named_zone(place[0]):
        return place[0]
    plain = label.lower().translate(_SIGNS).replace("_", " ")
    if offset := re.search(rf"(?:(?:utc?|gmt) ?|(?<![^ (\[])){_OFFSET}", plain):
        return offset[0]
    words = re.findall(rf"\b(?:{ZONE_WORDS})\b", plain)
    words += re.findall(r"\(([A-Z]{1,4}T|WI[A-Z]{1,2})\)", label)  # zones that are not known here
    return min(words, key=_UNCLEAR_ZONES.__contains__, default="")


@lru_cache(maxsize=256)
def read_zone(text: str) -> tzinfo:
    plain = text.lower().translate(_SIGNS).strip() or "utc"
    if plain in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[plain]))
    signed = plain if not plain[0].isdigit() else f"+{plain}"
    if match := re.fullmatch(rf"(?:utc?|gmt)? ?{_OFFSET}(?: ?utc)?", signed):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        if hours <= 14:
            return timezone(timedelta(hours=-hours if match[1] == "-" else hours))
    if "/" in text and (zone := _named_zone(text)):
        return zone
    raise ValueError(f"is in the zone {text!r}, which does not tell the offset from UTC")


def full_year(year: int, near_year: int) -> int:
    """A year of two digits is in the century that brings it nearest."""
    return year + 100 * round((near_year - year) / 100) if year < 100 else year


def _named_zone(name: str) -> tzinfo | None:
    with suppress(KeyError, ValueError, OSError):
        return ZoneInfo(name)
    return None


def _readings(text: str, near_year: int) -> dict[str, Day]:
    """The day that `text` means under each order of day, month and year in which it is one."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if re.fullmatch(r"\d{4}[-/. ]+\d\d?[-/. ]+\d\d?", text):
        year, month, day = map(int, re.findall(r"\d+", text))
        days = dict.fromkeys(_ORDERS, (year, month, day))
    elif match := _IN_NUMBERS.fullmatch(text):
        first, second, last = int(match[1]), int(match[3]), int(match[4])
        year = last if len(match[4]) == 4 else full_year(last, near_year)
        days = {"dmy": (year, second, first), "mdy": (year, first, second)}
        if len(match[4]) < 4 and abs((early := full_year(first, near_year)) - near_year) <= 1:
            days["ymd"] = early, second, last
    else:
        days = dict.fromkeys(_ORDERS, _in_words(text, near_year))
    return {order: day for order, day in days.items() if 1 <= day[1] <= 12 and 1 <= day[2] <= 31}


def _in_words(text: str, near_year: int) -> Day:
    """A date with the month's name; zeros if it is none, or lacks a part."""
    words = _Words()
    with suppress(ValueError, OverflowError, TypeError, ArithmeticError):
        if any(map(words.month, re.findall("[a-z]+", text))):
            spaced = " ".join(re.findall(r"[a-z]+|\d+", text))
            one, other = (
                parser.parser(words).parse(spaced, datetime(year, 1, day), True, dayfirst=True)
                for year, day in ((2000, 1), (2004, 2))
            )
            if one == other and one.time() == datetime.min.time():
                is_whole = re.search(r"\d{4}", text)
                return (
                    one.year if is_whole else full_year(one.year % 100, near_year),
                    one.month,
                    one.day,
                )
    return 0, 0, 0
