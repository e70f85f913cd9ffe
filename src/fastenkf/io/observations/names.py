"""Headers and names as people type them, in the forms in which they are compared."""

import re
import unicodedata

from fastenkf._support.units import known_unit

# GEMPAK's names, which archives of soundings and airport reports use, tell their units.
_IMPLIED = {"sknt": "knots", "tmpf": "degF", "dwpf": "degF", "tmpc": "degC", "dwpc": "degC"}
_QUOTIENT = re.compile(r"(.*?\w)(?:,? in |,? |_)([a-z]+(?:/[a-z]+| ?[a-z]+-1))", re.IGNORECASE)
_SPELT_QUOTIENT = re.compile(r"(?<=.)_(c?m_(per_)?s|[km]m_(per_)?h|k?g_(per_)?kg)$")
_LONGEST = 200


def clean(text: str) -> str:
    """Without the blanks and invisible characters that typing and pasting leave around text."""
    return text.strip().strip("\ufeff\u200b\u200e\u200f\u2060").strip()


def split_header(header: str) -> tuple[str, str]:
    """The name and units of a header such as "T (°C)"."""
    text = clean(clean(header).lstrip("#"))
    opening = re.search(r"(?<=.)[(\[]", text) if text.endswith((")", "]")) else None
    if opening is None:
        quotient = _QUOTIENT.fullmatch(text) if len(text) < _LONGEST else None
        if quotient and known_unit(quotient[2]):  # as in "wind speed_m/s"
            return quotient[1], quotient[2]
        return text, _IMPLIED.get(text.lower(), "")
    name, units = text[: opening.start()], text[opening.end() : -1].strip()
    units = re.sub(r'^units?="?|"$', "", units)  # as THREDDS writes them
    return name.strip().rstrip("_ ") or name, units


def folded(name: str) -> str:
    """A name in the form in which names are compared: lower case, with words joined by "_"."""
    return "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold()))


def snake(name: str) -> str:
    """As `folded`, with the words of "airTemperature" apart."""
    return folded(re.sub("(?<=[a-z])(?=[A-Z])", "_", name))


def unit_suffix(name: str) -> str:
    """The unit at the end of a name such as "air_temperature_c", or ""."""
    if quotient := _SPELT_QUOTIENT.search(folded(name)):
        return quotient[1].replace("_per_", "/").replace("_", "/")
    start, _, last = folded(name).rpartition("_")
    # "u_1" and "wind_s" are more likely numbered or southern than ratios and seconds.
    unit = known_unit(last) if start and not last.isdigit() else None
    return last if unit and unit.kind != "duration" else ""


def without_unit(key: str) -> str:
    if quotient := _SPELT_QUOTIENT.search(key):
        return key[: quotient.start()]
    return key.rpartition("_")[0] if unit_suffix(key) else key
