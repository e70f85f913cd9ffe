"""Headers and names as people type them, in the forms in which they are compared."""

import re
import unicodedata

from fastenkf._support.units import known_unit


def clean(text: str) -> str:
    """Without the blanks and invisible characters that typing and pasting leave around text."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f\u2060").strip()


def split_header(header: str) -> tuple[str, str]:
    """The name and units of a header such as "T (°C)"."""
    text = clean(clean(header).lstrip("#"))
    opening = re.search(r"(?<=.)[(\[]", text) if text.endswith((")", "]")) else None
    if opening is None:
        return text, ""
    name = text[: opening.start()]
    return name.strip().rstrip("_ ") or name, text[opening.end() : -1].strip()


def folded(name: str) -> str:
    """A name in the form in which names are compared: lower case, with words joined by "_"."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def snake(name: str) -> str:
    """As `folded`, with the words of "airTemperature" apart."""
    return folded(re.sub("(?<=[a-z])(?=[A-Z])", "_", name))


def unit_suffix(name: str) -> str:
    """The unit at the end of a name such as "air_temperature_c", or ""."""
    start, _, last = folded(name).rpartition("_")
    # "u_1" and "wind_s" are more likely numbered or southern than ratios and seconds.
    unit = known_unit(last) if start and not last.isdigit() else None
    return last if unit and unit.kind != "duration" else ""


def without_unit(key: str) -> str:
    return key.rpartition("_")[0] if unit_suffix(key) else key
