"""Corrects earlier ensembles with the present update (Nerger, Schulte and Bunse-Gerstner 2014)."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from fastenkf._support.errors import InputError
from fastenkf.analysis.call import engine_for, open_ensemble
from fastenkf.analysis.steps import Analysis
from fastenkf.analysis.treatment import Treatments
from fastenkf.containers import is_labelled
from fastenkf.engines.memory import MemoryEngine
from fastenkf.methods.base import Counts, Method, Update, has_own_update
from fastenkf.methods.state import Block, Region


def check_smoothable(method: Method) -> None:
    if has_own_update(method) or "errors" in method._states():
        why = (
            "has an _update of its own" if has_own_update(method) else "takes its gain from errors"
        )
        raise InputError(
            f"this {type(method).__name__} {why}, so it cannot correct earlier ensembles",
            argument="lag",
        )


def smooth(
    earlier: Any, grid: Any, analysis: Analysis, update: Update, of_parameters: Update | None
) -> Any:
    """An earlier ensemble under this update, with bounds but without inflation."""
    settings, fields = analysis.settings, analysis.container.fields
    names = list(settings.parameters.values) if settings.parameters else None
    earlier = _in_order_of(getattr(analysis.container, "dataset", None), earlier)
    container, parameters = open_ensemble(earlier, grid, None, names)
    then, now = ({k: v.values.shape for k, v in f.items()} for f in (container.fields, fields))
    if then != now:
        raise InputError(
            f"with a lag all cycles need the same members and variables, but {then} became {now}",
            argument="lag",
        )
    container.fields = {name: container.fields[name] for name in fields}  # in the same order
    ensemble, _ = analysis.carry(
        _OnOthers(update), container, _uninflated(settings.treatments), engine_for(container, None)
    )
    if parameters is None or of_parameters is None:
        return ensemble
    treatments = _uninflated(settings.parameter_treatments)
    rows, _ = analysis.carry(of_parameters, parameters.container, treatments, MemoryEngine)
    return parameters.beside(ensemble, parameters.shaped(rows))


def kept(ensemble: Any) -> Any:
    """A copy that outlasts what the caller does to the ensemble, or to the files that it reads."""
    if isinstance(ensemble, Mapping) and not is_labelled(ensemble):
        return {name: kept(one) for name, one in ensemble.items()}
    is_lazy = getattr(ensemble, "__dask_graph__", lambda: None)() is not None
    return ensemble.persist() if is_lazy else copy.deepcopy(ensemble)


def _in_order_of(present: Any, earlier: Any) -> Any:
    """Labelled members and layers may come in another order each cycle, as files are listed."""
    if present is None or not is_labelled(earlier):
        return earlier
    for dim, then in earlier.indexes.items():
        now = present.indexes.get(dim)
        if now is None or dim not in earlier.dims or now.equals(then):
            continue
        if then.is_unique and len(now) == len(then) and set(now) == set(then):
            earlier = earlier.isel({dim: then.get_indexer(now)})
    return earlier


def _uninflated(treatments: Treatments) -> Treatments:
    return Treatments(replace(one, factor=1.0, relaxations=()) for one in treatments)


class _OnOthers(Update):
    """Never applies an update without `restrict`, which it would take for its own forecast."""

    def __init__(self, update: Update) -> None:
        self._update, self.extent = update, update.extent

    def restrict(self, regions: Sequence[Region]) -> Update:
        return self._update.restrict(regions)

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        return self.restrict([block.region for block in blocks]).apply(blocks)
