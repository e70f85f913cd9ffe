"""Quality flags: which values a file itself marks as bad, and which variable holds their errors."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fastenkf._support.arrays import Array
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.names import folded, snake, split_header, without_unit
from fastenkf.io.observations.options import ReadingOptions, setting_for
from fastenkf.io.observations.vocabulary import is_error_name

_QUALITY = r"(qc|qa|quality)(_(control|flags?|level|code|indicator))*|(status_)?flags?"
_BAD = (
    r"bad|fail\w*|suspect|suspicious|reject\w*|invalid|missing|no_(data|retrieval|value)|poor"
    r"|worst|low_quality|questionable|doubtful|dubious|erroneous|error|fault\w*|unusable|wrong"
    r"|unreliable|do_not_use|cloud[ys]?|contaminat\w+|out(side)?(_of)?(_valid)?_range|spike"
    r"|nonfunctional|malfunction\w*|blacklist\w*|land|ice|glint"
)
_GOOD = (
    r"good|best|ok|okay|pass(ed)?|valid|accept(ed|able)|excellent|clear|correct|usable|high_quality"
)
_UNJUDGED = (
    r"no_qc\w*|(not_|un)(evaluated|checked|tested|assessed|applied|performed)|unknown|changed"
    r"|adjusted|corrected|interpolated|estimated|nominal|medium|moderate|fair"
)
# The grades of sea surface temperature products, where a file does not name them.
_QUALITY_LEVELS = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"


def is_flag_of(candidate: str, header: str) -> bool:
    """Whether `candidate` names a flag of `header`, as "T_qc" does for "T", or of all values."""
    key = folded(split_header(header)[0])
    names = "|".join(map(re.escape, {key, without_unit(key)}))
    pattern = rf"(({names})_)?({_QUALITY})|({_QUALITY})_({names})"
    return re.fullmatch(pattern, folded(candidate)) is not None


def flagged_words(name: str, flags: Coded, options: ReadingOptions, notes: list[str]) -> Array:
    """The rows of a table that a column of words or codes marks as bad."""
    if (kept := setting_for(options.keep, name)) is not None:
        wanted = set(map(_as_code, kept))
        return ~flags.among(label for label in flags.labels if _as_code(label) in wanted)
    verdicts = {label: _verdict(label) for label in flags.labels if label}
    if len(verdicts) > 1 and None in verdicts.values():
        notes.append(_unexplained(name))
    return flags.among(label for label, verdict in verdicts.items() if verdict == "bad")


def flagged_values(
    stored: xr.Dataset, name: Hashable, options: ReadingOptions, notes: list[str]
) -> xr.Variable | None:
    """Where a NetCDF variable is bad by its own flags, the file's, or those that the user names."""
    field, found = stored.variables[name], None
    linked = _ancillaries(stored, name)
    for other, flag in stored.variables.items():
        kept = setting_for(options.keep, str(other))
        is_explained = "flag_meanings" in flag.attrs
        is_flag = is_flag_of(str(other), str(name)) or (is_explained and other in linked)
        if kept and not is_flag:  # it holds for all values, unless it is called after one
            is_flag = not any(is_flag_of(str(other), str(one)) for one in stored.variables)
        if other == name or not set(flag.dims) <= set(field.dims) or not is_flag:
            continue
        if flag.dtype.kind in "SUO":
            words = np.char.strip(flag.values.astype(str)).ravel().tolist()
            if not is_explained:
                bad = flagged_words(str(other), Coded.of(words), options, notes)
            else:
                digits = np.array([int(word) if word.isdigit() else -1 for word in words])
                bad = _flagged_codes(str(other), digits, flag.attrs, kept, notes)
        else:
            bad = _flagged_codes(str(other), flag.values, flag.attrs, kept, notes)
        own = xr.Variable(flag.dims, bad.reshape(flag.shape))
        found = own if found is None else found | own
    return found


def linked_error(stored: xr.Dataset, name: Hashable) -> Hashable | None:
    """The variable that CF's attributes name as the standard error of this one."""
    meanings = {
        n: str(v.attrs.get("standard_name", "")).split() for n, v in stored.variables.items()
    }
    linked = _ancillaries(stored, name)
    candidates = [
        *(one for one in linked if meanings[one][1:] == ["standard_error"]),
        *(one for one in meanings if meanings[one] == [*meanings[name], "standard_error"]),
        *(one for one in linked if is_error_name(one) and "flag_meanings" not in stored[one].attrs),
    ]
    return next((one for one in candidates if stored.variables[one].dtype.kind in "fiu"), None)


def _ancillaries(stored: xr.Dataset, name: Hashable) -> list[str]:
    listed = str(stored.variables[name].attrs.get("ancillary_variables", ""))
    return [one for one in listed.replace(",", " ").split() if one in stored.variables]


def _flagged_codes(
    name: str, codes: Array, attrs: Mapping[Any, Any], kept: Sequence[str] | None, notes: list[str]
) -> Array:
    if "flag_meanings" not in attrs and folded(name) == "quality_level":
        attrs = {**attrs, "flag_meanings": _QUALITY_LEVELS, "flag_values": range(6)}
    meanings = str(attrs.get("flag_meanings", "")).replace(",", " ").split()
    values, masks = (_integers(attrs.get(key, ())) for key in ("flag_values", "flag_masks"))
    with np.errstate(invalid="ignore"):
        whole = codes.astype(np.int64)
    holds: dict[str, Array] = {}
    if len(meanings) == len(masks or values) == len(values or masks):
        for k, meaning in enumerate(meanings):
            bits = whole & masks[k] if masks else whole
            holds[meaning] = holds.get(meaning, False) | (
                bits == values[k] if values else bits != 0
            )
    if kept is not None:
        named = [where for meaning, where in holds.items() if folded(meaning) in map(folded, kept)]
        return ~np.any([np.isin(whole, _integers(" ".join(kept))), *named], axis=0)
    verdicts = {meaning: _verdict(meaning) for meaning in holds}
    # Beside a good value, or in a flag of quality, whatever else is raised is a fault.
    is_grade = not masks and "good" in verdicts.values()
    is_strict = is_grade or bool(
        masks and re.search("qc|quality", f"{name} {attrs.get('standard_name')}".lower())
    )
    bad = ~np.any(list(holds.values()), axis=0) if is_grade else np.zeros(codes.shape, bool)
    is_set = ~np.isin(whole, _integers(attrs.get("_FillValue", ())))
    raised = [meaning for meaning, where in holds.items() if (where & is_set).any()]
    faults = [m for m in raised if verdicts[m] == "bad" or (verdicts[m] is None and is_strict)]
    for meaning in faults:
        bad |= holds[meaning] & is_set
    if faults:
        notes.append(f"values are dropped whose {name} is {', '.join(faults)}")
    is_unclear = any(verdicts[meaning] is None for meaning in set(raised) - set(faults))
    if is_unclear or (not holds and codes.size and whole.min() != whole.max()):
        notes.append(_unexplained(name))
    return bad


def _verdict(meaning: str) -> str | None:
    """ "good", "bad" or "unjudged", if the words of a flag's meaning tell."""
    words = snake(meaning)

    def has(pattern: str) -> bool:
        return re.search(rf"(^|_)({pattern})(_|$)", words) is not None

    if has(rf"(no|not|non|without)_({_BAD})s?|({_BAD})_free"):
        return "good"
    if has(_BAD) or has(rf"(not|non)_({_GOOD})"):
        return "bad"
    return "good" if has(_GOOD) else "unjudged" if has(_UNJUDGED) else None


def _unexplained(name: str) -> str:
    return f"not all flags in {name!r} say good or bad; --obs-keep {name}=A,B names the good ones"


def _integers(listed: Iterable[Any]) -> list[int]:
    """An attribute's whole numbers, which some files give as text."""
    text = " ".join(map(str, np.ravel(np.array(listed)).tolist()))
    return [int(one) for one in re.findall(r"(?<![\w.])-?\d{1,18}(?=\.0*\b|[bs]?\b(?!\.))", text)]


def _as_code(text: str) -> str:
    return re.sub(r"(?<=\d)[.,]0*$", "", text.strip().casefold())
