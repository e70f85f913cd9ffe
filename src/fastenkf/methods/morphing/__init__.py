"""The morphing EnKF: an analysis of position and amplitude apart."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError, check_count, check_positive
from fastenkf.methods.base import Counts, Method, Update
from fastenkf.methods.derived import DerivedUpdate
from fastenkf.methods.morphing.canvas import Canvas, leading_image, picture_of
from fastenkf.methods.morphing.inner import solve_morphed
from fastenkf.methods.morphing.new_features import find_new_features
from fastenkf.methods.morphing.representation import Morphing, for_each, reference_in
from fastenkf.methods.problem import Problem
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.methods.state import Block, Region
from fastenkf.morphing import pyramid, warps
from fastenkf.morphing.registration import Reference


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

    Examples
    --------
    >>> y, x = np.indices((48, 48))
    >>> here, there = (np.exp(-((y - 24) ** 2 + (x - at) ** 2) / 50) for at in (20, 26))
    >>> members = fe.morphing.random_ensemble(here, 5, position_std=3, rng=0)
    >>> result = fe.analyze(members, fe.FieldObs(there, std=0.05), fe.MorphingEnKF(), rng=0)
    >>> int(result.ensemble.mean(axis=0)[24].argmax())
    26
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
        if inner._is_local or inner._states():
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

    def _solve(self, problem: Problem) -> Update:
        for one in problem.variables:
            if one.is_direction:
                raise InputError(
                    f"MorphingEnKF cannot move the direction {one.name!r}, which jumps by a full "
                    "turn; leave it out, or give its east and north components",
                    variable=one.name,
                )
        canvas, threads = Canvas(problem, self.margin), problem.threads
        pictures = [picture_of(observed, problem.grid.shape) for observed in problem.observations]
        variable, layer, seen = leading_image(pictures)
        lead = problem.forecast.read(problem.variables[variable].region([layer]))
        data = canvas.with_gaps(seen)
        reference = problem.states.get("reference") or _closest_member(canvas, lead, data, threads)

        # Register members and data: v ≈ u∘(I+T).
        registration = Reference(canvas.with_gaps(reference_in(lead, reference), lead.masked))

        def register(number: int, _: int) -> Array | None:
            if number == problem.members:
                return registration.register(data)
            return registration.register(canvas.with_gaps(lead.forecast[number], lead.masked))

        *found, data_map = for_each(problem.members + 1, register, threads)
        still = np.zeros((2, *canvas.shape))
        maps = np.stack([still if one is None else one for one in found])
        morphing = Morphing(problem.variables, canvas, reference, maps, threads)

        # Analyse maps and residuals.
        inverse = still if data_map is None else warps.smooth_inverse(data_map, threads)
        residual_data = []
        for picture in pictures:
            block = problem.forecast.read(
                problem.variables[picture.variable].region(picture.layers)
            )
            u = canvas.painter(block.masked)(reference_in(block, reference))
            residual_data.append(canvas.residual(picture, u, inverse))
        residuals = morphing.remembering(problem.forecast)
        update, analysed, counts = solve_morphed(
            self.inner, problem, residuals, maps, residual_data,
            data_map, self.position_std,
        )  # fmt: skip
        canvas.confine_to_data(np.isnan(seen), maps, analysed)
        counts["repaired_maps"] = sum(
            for_each(problem.members, lambda k, _: warps.unfold(analysed[k]), threads)
        )
        counts["unregistered_images"] = sum(one is None for one in (*found, data_map))
        additions = find_new_features(update, residuals, residual_data, problem)
        counts["new_feature_pixels"] = sum(len(pixels) for pixels, _ in additions.values())
        displacement = morphing.move_to(analysed, additions)
        return _MorphingUpdate(DerivedUpdate(update, morphing), counts, displacement)


class _MorphingUpdate(Update):
    extent = "layers"

    def __init__(self, update: Update, counts: Counts, displacement: Array) -> None:
        self._update, self.outputs, self.counts = update, update.outputs, counts
        self.findings = {"displacement": displacement}

    def restrict(self, regions: Sequence[Region]) -> Update:
        return self._update.restrict(regions)

    def apply(self, blocks: Sequence[Block]) -> Counts | None:
        return self._update.apply(blocks)


def _closest_member(canvas: Canvas, lead: Block, image: Array, threads: int) -> int:
    """The member that makes the registration of the data easiest."""
    scale = pyramid.Scale.of(image)
    data = pyramid.build(image, scale)

    def likeness(number: int, _: int) -> float:
        member = pyramid.build(canvas.with_gaps(lead.forecast[number], lead.masked), scale)
        if not pyramid.has_features(pyramid.features(member), pyramid.features(data)):
            return -np.inf
        return pyramid.likeness(member, data)

    return int(np.argmax(for_each(len(lead.forecast), likeness, threads)))
