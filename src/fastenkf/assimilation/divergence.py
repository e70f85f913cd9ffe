"""Tells when the innovations stay far above the spread, why, and what helps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fastenkf.analysis.diagnostics import Status
from fastenkf.analysis.steps import Analysis
from fastenkf.assimilation.history import Record
from fastenkf.assimilation.innovations import Innovations
from fastenkf.assimilation.tuning import MOST_GROWTH

_FAR = 4.0  # χ²: twice the expected innovations
_FEWEST_CYCLES = 3
_EVIDENCE = 8.0  # Σ ln χ²: six cycles at twice the expected innovations, or three at four times
_REMINDER = 100

# How a setting is written in Python and on the command line.
_SPELLINGS = {
    "auto": ("inflation='auto'", "--inflation auto"),
    "qc": ("qc", "--qc"),
    "std": ("std", "--obs-std"),
    "local": ("LETKF('auto')", "--method letkf --radius auto"),
    "radius": ("radius='auto'", "--radius auto"),
}


@dataclass(frozen=True)
class Streak:
    """The last cycles with observations, as far back as all had large innovations."""

    cycles: int = 0
    evidence: float = 0.0
    reported: int = 0  # in how many of them that was cause for a warning

    def after(self, chi2: float) -> Streak:
        if not chi2 > _FAR:
            return Streak()
        cycles, evidence = self.cycles + 1, self.evidence + math.log(chi2)
        is_cause = cycles >= _FEWEST_CYCLES and evidence >= _EVIDENCE
        return Streak(cycles, evidence, self.reported + is_cause)

    @property
    def is_news(self) -> bool:
        return self.reported % _REMINDER == 1


def rejected_by_qc(analysis: Analysis) -> int:
    if analysis.settings.qc is None:
        return 0
    sets = zip(analysis.settings.sets, analysis.bound, strict=True)
    return sum(int(np.sum(one.status == Status.QC)) for given, one in sets if given.assimilate)


def chi2_with_rejected(record: Record, rejected: int, qc: float | None) -> float:
    """A filter that has lost the truth rejects its observations, so they count, at the limit."""
    if not rejected or qc is None:
        return record.chi2
    used = record.used * record.chi2 if record.used else 0.0
    return (used + rejected * max(qc**2, 2 * _FAR)) / (record.used + rejected)


def explain(
    streak: Streak, record: Record, analysis: Analysis, parts: list[Innovations],
    growth: float | None, names: list[str] | None,
) -> str:  # fmt: skip
    """`growth` is None if inflation is fixed. With the sets' `names`, it speaks of flags."""
    say = {key: both[names is not None] for key, both in _SPELLINGS.items()}
    sets, method = analysis.problem.observations, analysis.settings.method
    times, rejected = math.exp(streak.evidence / streak.cycles / 2), rejected_by_qc(analysis)
    opening = (
        f"for {streak.cycles} cycles the innovations have been {times:.2g} times what the spread "
        "and the observation errors explain, so the filter may have diverged. "
    )
    if rejected > record.used / 3:
        return opening + (
            f"{say['qc']} rejects {rejected:,} of {rejected + record.used:,} observations, which "
            "keeps the forecast wrong: check their units, and leave it off until the misfit falls"
        )
    worst = int(np.argmax([one.squares.sum() for one in parts]))
    seen, number = parts[worst], sets[worst].number
    name = sets[worst].label if names is None or number is None else names[number]
    others = [one.squares.mean() for one in parts if one is not seen]
    if len(seen.misfit) >= 10 and np.median(seen.squares) < 1 and seen.squares.max() > 100:
        return opening + (
            f"A few values of {name} cause this: drop gross errors with {say['qc']}, or give "
            "more inflation if they are true"
        )
    remedies = [] if growth is not None else [f"use {say['auto']}, or a larger inflation"]
    if len(seen.misfit) >= 10 and seen.misfit.mean() ** 2 > 0.8 * np.mean(seen.misfit**2):
        side = "above" if seen.misfit.mean() > 0 else "below"
        cause = f"The values of {name} lie {side} the forecast throughout"
        remedies.append("check their units, level and time, and the model's bias")
    elif others and max(others) < _FAR / 2:
        cause = f"Only {name} is that far off"
        remedies = [f"check its units and positions, or raise its {say['std']}"]
    elif not seen.variance.any():
        cause = "The members are all the same where they are observed"
        remedies = ["perturb them, since no inflation can part them"]
    else:
        cause = "The spread is too small"
        if growth is not None and growth >= MOST_GROWTH:
            cause += " even with the largest inflation"
        if hasattr(method, "_localization") and record.used > analysis.problem.members:
            if not method._is_local:
                remedies.append(f"localize, as with {say['local']}")
            elif getattr(method, "radius", None) != "auto":
                remedies.append(f"try {say['radius']}")
        remedies.append(f"add model error to the members, or raise {say['std']} if it is too small")
    return f"{opening}{cause}: {'; '.join(remedies)}"
