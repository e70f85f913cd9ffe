"""The arguments of `analyze`, checked."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from fastenkf._support.errors import InputError, check_choice, check_positive
from fastenkf._support.parallel import thread_count
from fastenkf._support.statistics import as_generator
from fastenkf.analysis.bounds import read_bounds
from fastenkf.analysis.inflation import read_inflation
from fastenkf.analysis.model_rules import with_model_rules
from fastenkf.analysis.parameters import Parameters
from fastenkf.analysis.scales import Circle, Logarithm, Scale
from fastenkf.analysis.treatment import Treatment, Treatments
from fastenkf.containers import Container
from fastenkf.methods.base import Method
from fastenkf.observations import Observations

T = TypeVar("T")


@dataclass
class Settings:
    sets: list[Observations]
    method: Method
    treatments: Treatments
    qc: float | None
    rng: np.random.Generator
    threads: int
    skips_failed: bool
    parameters: Parameters | None
    parameter_treatments: Treatments

    @classmethod
    def read(
        cls, container: Container, observations: Any, method: Any, *,
        inflation: Any = None, bounds: Any = None, qc: Any = None, rng: Any = None,
        threads: Any = None, log: Any = None, failed: Any = "raise",
        parameters: Parameters | None = None,
    ) -> Settings:  # fmt: skip
        check_method(method)
        check_choice("failed", failed, ("raise", "skip"))
        fields, threads = container.fields, thread_count(threads)
        placeless = list(parameters.values) if parameters else []
        names = [*fields, *placeless]
        inflations = _by_variable("inflation", inflation, names, read_inflation)
        limits = _by_variable("bounds", bounds, names, read_bounds)
        # What holds for the fields is not meant for a constant in other units.
        if not isinstance(inflation, Mapping):
            inflations.update(dict.fromkeys(placeless, (1.0, ())))
        if not isinstance(bounds, Mapping):
            limits.update(dict.fromkeys(placeless))
        scales: dict[str, Scale] = {n: Circle(f.period) for n, f in fields.items() if f.period}
        scales.update(dict.fromkeys(read_names("log", log, names), Logarithm()))

        def treatment(name: str) -> Treatment:
            return Treatment(*inflations[name], limits[name], scales.get(name), threads)

        sets = [container.align(one) for one in as_sets(observations)]
        named = [getattr(one, "variable", None) for one in sets if one.assimilate]
        named += [*scales, *(bounds if isinstance(bounds, Mapping) else ())]
        return cls(
            sets, method, with_model_rules(map(treatment, fields), container, named),
            None if qc is None else check_positive("qc", qc, allow_infinite=True),
            as_generator(rng), threads, failed == "skip",
            parameters, Treatments(map(treatment, placeless)),
        )  # fmt: skip


def check_method(method: Any) -> None:
    if not isinstance(method, Method):
        raise InputError(
            f"method must be a filter such as SpectralEnKF(), not {method!r}", argument="method"
        )


def as_sets(observations: Any) -> list[Observations]:
    sets = observations if isinstance(observations, (list, tuple)) else [observations]
    for one in sets:
        if not isinstance(one, Observations):
            raise InputError(
                "observations must be FieldObs, PointObs, OperatorObs or PredictedObs, "
                f"or a list of them, not {type(one).__name__}",
                argument="observations",
            )
        if not isinstance(one.assimilate, (bool, np.bool_)):
            raise InputError(
                f"assimilate must be True or False, not {one.assimilate!r}", argument="assimilate"
            )
    return list(sets)


def read_names(argument: str, given: Any, names: Collection[str]) -> list[str]:
    """An argument that lists some of the variables."""
    listed = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(listed, Collection):
        raise InputError(f"{argument} must list variables, not be {given!r}", argument=argument)
    for name in listed:
        if name not in list(names):
            raise InputError(
                f"{argument} names {name!r}, but the variables are {list(names)}", argument=argument
            )
    return list(listed)


def _by_variable(
    argument: str, given: Any, names: Collection[str], read: Callable[[str, Any], T]
) -> dict[str, T]:
    """An argument that holds for all variables, or is a mapping with an entry for some."""
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, read(argument, given))
    read_names(argument, list(given), names)
    return {name: read(f"{argument}[{name!r}]", given.get(name)) for name in names}
