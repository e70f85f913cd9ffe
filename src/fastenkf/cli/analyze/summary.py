"""What the user is told about a run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.analysis.diagnostics import Diagnostics, ObservationDiagnostics
from fastenkf.analysis.parameters import Parameters
from fastenkf.containers.labelled.layout import Layout
from fastenkf.containers.labelled.roles import units_along, units_of
from fastenkf.grid import on_sphere
from fastenkf.io.ensemble import EnsembleFiles
from fastenkf.io.observations.sets import ObservationSet

if TYPE_CHECKING:
    from fastenkf.assimilation.history import Record

# Innovations ten times their expected size are rarely weather.
_SUSPICIOUS_CHI2 = 100.0


def forecast_lines(forecast: EnsembleFiles, notes: Sequence[str]) -> list[str]:
    files = forecast.files
    where = files[0].path if len(files) == 1 else f"{len(files)} files"
    dates = sorted({str(file.time.date) for file in files if file.time.date})
    when = f" at {dates[0]}" if len(dates) == 1 else ""
    if len(dates) > 1:
        notes = [f"the members are of different times, {dates[0]} to {dates[-1]}", *notes]
    for name, found in forecast.placeholders.items():
        fills = found.values[:4] if found else ()
        notes = [*notes, *(f"{fill:g} in {name} is taken to be missing" for fill in fills)]
    return [
        f"Forecast: {forecast.members} members in {where}{when}",
        *(f"Note: {n}" for n in notes),
    ]


def observation_lines(
    sets: Sequence[ObservationSet],
    diagnostics: Diagnostics,
    forecast: EnsembleFiles,
    updated: Sequence[str],
) -> list[str]:
    lines = []
    for one, found in zip(sets, diagnostics.observations, strict=True):
        name = one.name if one.name == one.variable else f"{one.name} as {one.variable}"
        name += " at the surface" * one.at_surface
        count = (
            f"{found.used:,} used"
            if one.observations.assimilate
            else f"{found.verified:,} verified"
        )
        lines.append(f"Observed {name} in {one.path}: {count}{_drops(one, found)}")
        lines.extend(f"  {note}" for note in one.notes)
        if one.averaged:
            lines.append(f"  {one.averaged:,} more went into averages")
        if one.observations.assimilate and not one.quantity and one.variable not in updated:
            lines.append(f"  {one.variable} itself is written unchanged")
        if found.used or found.verified:
            units = one.units
            lines.append(
                f"  observed - mean: RMS {_change(found.rms_before, found.rms_after, units)}, "
                f"bias {_change(found.bias_before, found.bias_after, units)}; "
                f"chi-square {found.chi2:.3g}"
            )
    return lines


def analysis_lines(
    method: str, seed: int, seconds: float, diagnostics: Diagnostics, records: Sequence[Record]
) -> list[str]:
    """After the first of a cycle's `records`, the draws go on from its memory."""
    counts = [f", {what.replace('_', ' ')} {n:,}" for what, n in diagnostics.solver.items() if n]
    notes = [
        method,
        *[f"cycle {len(records):,}"] * bool(records),
        *[f"seed {seed}"] * (len(records) < 2),
    ]
    lines = [f"Analysis: {', '.join(notes)}, {seconds:.2f} s{''.join(counts)}"]
    if records and (last := records[-1]).used:
        factor = f"inflation {last.inflation:.3f}; " * (last.inflation > 0)
        lines.append(f"  {factor}innovations {last.chi2**0.5:.2f} times their expected size")
    return lines


def radius_lines(diagnostics: Diagnostics, layout: Layout, forecast: EnsembleFiles) -> list[str]:
    if diagnostics.radius is None:
        return []
    along = {units_along(forecast.template, name) for name in layout.plane.axis_names}
    units = "km" if on_sphere(layout.grid) else along.pop() if len(along) == 1 else ""
    return [
        f"  radius {diagnostics.radius:.4g} {units}".rstrip() + ", chosen from the observations"
    ]


def parameter_lines(parameters: Parameters | None) -> list[str]:
    def described(values: Array) -> str:
        rows = np.ma.masked_invalid(values.reshape(len(values), -1))
        each = [
            f"{one.mean():.5g} +- {one.std(ddof=1):.2g}" for one in rows.T[:3] if one.count() > 1
        ]
        return ", ".join(each + ["..."] * (rows.shape[1] > 3))

    if parameters is None:
        return []
    return [
        f"  {name}: {described(before)} -> {described(parameters.analysed[name])}"
        for name, before in parameters.values.items()
    ]


def spread_lines(
    names: Sequence[str], diagnostics: Diagnostics, forecast: EnsembleFiles
) -> list[str]:
    before, after = diagnostics.spread_before, diagnostics.spread_after
    return [
        f"  {name}: spread {_change(before[name], after[name], units_of(forecast.template[name]))}"
        for name in names
    ]


def concerns(
    sets: Sequence[ObservationSet], diagnostics: Diagnostics, forecast: EnsembleFiles,
    clipped: Mapping[str, int],
) -> list[str]:  # fmt: skip
    """What may have gone wrong although the run succeeded."""
    messages = []
    if failed := diagnostics.failed:
        files = [str(forecast.file_of(one).path) for one in failed]
        where = ", ".join(dict.fromkeys(files))
        messages.append(
            f"member(s) {', '.join(map(str, failed))} in {where} held NaN or infinity, and are "
            "replaced by draws from the analysis"
        )
    if guess := forecast.guessed_member_dim:
        messages.append(f"{guess!r} is taken to count the members; --member-dim names another")
    for one, found in zip(sets, diagnostics.observations, strict=True):
        what = f"{one.name} in {one.path}"
        if not (found.used or found.verified or one.averaged):
            outside = found.dropped.get("outside") or one.unlisted.get("outside")
            extent = _extent(one.layout) if outside else ""
            messages.append(f"no observation of {what} is usable{_drops(one, found)}{extent}")
        elif found.spread_before == 0 and found.rms_before:
            messages.append(f"{what} changes nothing: the members all agree where it is observed")
        elif found.chi2 is not None and found.chi2 > _SUSPICIOUS_CHI2:
            messages.append(
                f"{what} is {found.chi2**0.5:,.0f} times further from the forecast than its error "
                "and the spread allow; check units, level and time, or drop outliers with --qc"
            )
    if not diagnostics.used:
        messages.append("NO OBSERVATION WAS USED: the output is not corrected")
    for name, count in clipped.items():
        messages.append(
            f"{count:,} values of {name} were beyond what its packing or valid range holds, "
            "and are stored as the nearest value that fits"
        )
    return messages


def stale_members(paths: Sequence[Path]) -> list[str]:
    if not paths:
        return []
    shown = [*paths] if len(paths) <= 4 else [*paths[:2], "...", paths[-1]]
    return [
        f"the output folder also holds {len(paths):,} stale member(s) that this run did not "
        f"write: {', '.join(map(str, shown))}"
    ]


def refusal(error: InputError, sets: Sequence[ObservationSet], forecast: EnsembleFiles) -> str:
    """A message of the library, with files in place of the numbers of sets and members."""
    message = str(error)
    if error.observation_set is not None:
        one = sets[error.observation_set]
        message = f"{one.name} in {one.path}: {error.cause}"
    if error.member is not None and len(forecast.files) > 1:
        message = f"{forecast.file_of(error.member).path}: {message}"
    is_observed = any(one.variable == error.variable for one in sets)
    can_go = error.kind == "not finite" and not is_observed
    can_skip = error.kind == "not finite" and error.member is not None
    message += "; --failed skip replaces such a member" * can_skip
    return message + "; --variables can leave it out" * can_go


def _drops(one: ObservationSet, found: ObservationDiagnostics) -> str:
    counts = Counter({reason: len(rows) for reason, rows in one.dropped.items()})
    counts.update(one.unlisted)
    # What the analysis saw as missing is counted above, or is grid that an image does not cover.
    counts.update({**found.dropped, "missing": 0})
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    return f", {counts.total():,} dropped ({reasons})" if reasons else ""


def _extent(layout: Layout) -> str:
    """Where the forecast lies, which shows swapped axes and levels in other units."""
    spans = dict(zip(layout.plane.axis_names, layout.grid.coordinates().T, strict=False))
    if layout.levels is not None:
        spans[layout.level_name] = layout.levels
    each = [f"{name} {along.min():g} to {along.max():g}" for name, along in spans.items()]
    return f"; the forecast spans {', '.join(each)}"


def _change(before: float | None, after: float | None, units: str) -> str:
    return f"{before:.4g}{'' if after is None else f' -> {after:.4g}'} {units}".rstrip()
