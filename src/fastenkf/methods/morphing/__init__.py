"""The morphing EnKF: an analysis of position and amplitude apart."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, TypeVar

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_positive
from fastenkf._support.parallel import map_ranges
from fastenkf.methods.base import Method
from fastenkf.methods.morphing.canvas import Canvas
from fastenkf.methods.morphing.inner import Morphed, analyze_morphed
from fastenkf.methods.problem import Problem, Report
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.morphing import pyramid, warps
from fastenkf.morphing.registration import Reference

T = TypeVar("T")


@dataclass(frozen=True)
class MorphingEnKF(Method):
    """The morphing EnKF of Mandel et al. (2010), which moves features to where the data show them.

    Members and data are written as (reference + r)∘(I+T), the inner filter analyses the maps T and
    the residuals r, and the result is transformed back. It takes `FieldObs`, whole or with gaps, on
    a 2-D grid. The first one's variable is registered; every variable and level moves with it.

    Parameters
    ----------
    inner
        Any global filter. A `SpectralEnKF` analyses each component of T in a sine basis and r in
        its own; any other analyses them jointly.
    position_std
        The error of the data's map, in pixels.
    reference
        One state, like a member, that holds the features. When cycling, advance `result.reference`
        with the model and pass it here. By default, the member that is most like the data.
    margin
        Frees the boundary, so that features can enter and leave: the maps vanish this many pixels
        outside the edge, not on it. Take about the largest displacement.
    """

    inner: Method = field(default_factory=SpectralEnKF)
    _: KW_ONLY
    position_std: float = 1.0
    reference: Any = field(default=None, repr=False)
    margin: int = 0

    def __post_init__(self) -> None:
        inner = self.inner
        if not isinstance(inner, Method) or isinstance(inner, MorphingEnKF):
            raise InputError(f"inner must be a filter such as SpectralEnKF(), not {inner!r}")
        if inner._grid_use == "coordinates" or inner._states():
            raise InputError(
                "inner must be a global filter without states of its own, such as SpectralEnKF() "
                f"or ETKF(), not {inner!r}"
            )
        check_positive("position_std", self.position_std)
        check_count("margin", self.margin, least=0)

    @property
    def _takes_spectrum(self) -> bool:
        return self.inner._takes_spectrum and self.margin == 0

    def _states(self) -> dict[str, Any]:
        return {} if self.reference is None else {"reference": self.reference}

    def _update(self, problem: Problem) -> Report:
        canvas = Canvas(problem, self.margin)
        state = _choose_reference(problem, canvas)
        reference = canvas.images(state)
        *maps, data_map = _register(problem, canvas, state)
        forecast, inverses = _transform(problem, canvas, reference, maps)
        analysis, counts = analyze_morphed(
            self.inner, problem, forecast, canvas.residuals(reference, data_map),
            data_map, self.position_std,
        )  # fmt: skip
        canvas.confine_to_data(forecast.maps, analysis.maps)
        repaired = _for_each(problem, problem.members, lambda k, _: warps.unfold(analysis.maps[k]))
        _transform_back(problem, canvas, forecast, inverses, analysis)

        before, after = _mean_map(forecast), _mean_map(analysis)
        next_reference = [
            canvas.crop(warps.warp(u + r.mean(axis=0), after, problem.threads)).reshape(
                1, len(u), -1
            )
            for u, r in zip(reference, analysis.residuals, strict=True)
        ]
        shift = _shift(before, warps.invert(before, problem.threads), after, problem.threads)
        return Report(
            {
                **counts,
                "repaired_maps": sum(repaired),
                "unregistered_images": sum(found is None for found in (*maps, data_map)),
            },
            states={"reference": next_reference, "displacement": [canvas.crop(shift)]},
        )


def _member(problem: Problem, number: int) -> list[Array]:
    return [variable.forecast[number] for variable in problem.variables]


def _for_each(problem: Problem, count: int, task: Callable[[int, int], T]) -> list[T]:
    """`task(number, threads)` for each of `count` images, which share the problem's threads."""
    spare = max(1, problem.threads // count)
    return map_ranges(lambda number, _: task(number, spare), count, 1, problem.threads)


def _choose_reference(problem: Problem, canvas: Canvas) -> list[Array]:
    """The given state, or the member that makes the registration of the data easiest."""
    if "reference" in problem.states:
        return [states[0] for states in problem.states["reference"]]
    scale = pyramid.Scale.of(canvas.data)
    data = pyramid.build(canvas.data, scale)

    def likeness(number: int, _: int) -> float:
        member = pyramid.build(canvas.registered(_member(problem, number)), scale)
        if not pyramid.has_features(pyramid.features(member), pyramid.features(data)):
            return -np.inf
        return pyramid.likeness(member, data)

    best = int(np.argmax(_for_each(problem, problem.members, likeness)))
    return [values.copy() for values in _member(problem, best)]


def _register(problem: Problem, canvas: Canvas, state: list[Array]) -> list[Array | None]:
    """The map of each member, and last that of the data; None where there are no features."""
    reference = Reference(canvas.registered(state))

    def register(number: int, _: int) -> Array | None:
        if number == problem.members:
            return reference.register(canvas.data)
        return reference.register(canvas.registered(_member(problem, number)))

    return _for_each(problem, problem.members + 1, register)


def _transform(
    problem: Problem, canvas: Canvas, reference: list[Array], maps: list[Array | None]
) -> tuple[Morphed, list[Array]]:
    """The members as T and r = v∘(I+T)⁻¹ − u, and the inverse of each map."""
    morphed = Morphed(
        np.stack([np.zeros((2, *canvas.shape)) if found is None else found for found in maps]),
        [np.empty((problem.members, *u.shape), u.dtype) for u in reference],
    )

    def pull_back(number: int, threads: int) -> Array:
        inverse = warps.smooth_inverse(morphed.maps[number], threads)
        images = canvas.images(_member(problem, number))
        for v, u, r in zip(images, reference, morphed.residuals, strict=True):
            np.subtract(warps.warp(v, inverse, threads), u, out=r[number])
        return inverse

    return morphed, _for_each(problem, problem.members, pull_back)


def _transform_back(
    problem: Problem, canvas: Canvas, forecast: Morphed, inverses: list[Array], analysis: Morphed
) -> None:
    """Write (u + rᵃ)∘(I+Tᵃ), in the form v∘(I+T)⁻¹∘(I+Tᵃ) + (rᵃ − r)∘(I+Tᵃ).

    That interpolates a member once instead of twice, and not at all where it does not move.
    """

    def push_forward(number: int, threads: int) -> None:
        after = analysis.maps[number]
        shift = _shift(forecast.maps[number], inverses[number], after, threads)
        images = canvas.images(_member(problem, number))
        for variable, v, old, new in zip(
            problem.variables, images, forecast.residuals, analysis.residuals, strict=True
        ):
            moved = warps.warp(v, shift, threads)
            moved += warps.warp(new[number] - old[number], after, threads)
            variable.analysis[number] = canvas.crop(moved).reshape(len(v), -1)

    _for_each(problem, problem.members, push_forward)


def _shift(before: Array, inverse: Array, after: Array, threads: int) -> Array:
    """The displacement of (I+before)⁻¹∘(I+after), exactly zero where the two agree."""
    detour = warps.warp(inverse, after, threads) - warps.warp(inverse, before, threads)
    return after - before + detour


def _mean_map(morphed: Morphed) -> Array:
    mean = morphed.maps.mean(axis=0)
    warps.unfold(mean)
    return mean
