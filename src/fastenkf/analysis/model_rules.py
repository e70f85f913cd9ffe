"""What a model's conventions add to the caller's settings."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.containers import Container
from fastenkf.containers.conventions import Conventions


def with_model_rules(
    treatments: Iterable[Treatment], container: Container, named: Collection[str | None]
) -> Treatments:
    """The caller's bounds come first, and a variable that is `named` is analysed."""
    rules, names = container.conventions, list(container.fields)
    if type(rules) is Conventions:
        return Treatments(treatments)
    kept = set(rules.kept).intersection(names).difference(named)
    if len(kept) == len(names):  # then the caller can mean only these
        kept.clear()

    def ruled(name: str, own: Treatment) -> Treatment:
        if name in kept:
            own = Treatment(threads=own.threads, is_kept=True)
        else:
            own = replace(own, bounds=own.bounds or rules.bounds.get(name))
        return replace(own, padding=rules.padding(name))

    return Treatments(map(ruled, names, treatments))
