"""Variables that are not analysed as they are: directions, and positive ones as logarithms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastenkf._support.arrays import Array
from fastenkf.methods.problem import Observed
from fastenkf.observations.operators import Sample, Sampler

# Turns the mean prediction of a set's usable observations back into the observed quantity.
Back = Callable[[Array], Array]


class Scale(ABC):
    """Arrays are `(members, ...)`. Each point is treated alone, so any block gives the same."""

    @abstractmethod
    def forward(self, values: Array) -> Array:
        """A new array of what is analysed. NaN in every member leaves a point as it is."""

    @abstractmethod
    def inverse(self, analysed: Array, stored: Array | None = None) -> Array:
        """A new array of the quantity itself, in the conventions of the `stored` forecast."""

    @abstractmethod
    def restate(self, observed: Observed) -> Back:
        """Put a field's or some stations' values and errors on this scale."""


@dataclass(frozen=True)
class Circle(Scale):
    """The members of a direction are unwrapped to lie within half a turn of their mean."""

    period: float

    def forward(self, values: Array) -> Array:
        with np.errstate(invalid="ignore"):
            radians = values * (2 * np.pi / self.period)
            mean = self._angle(np.sin(radians).sum(axis=0), np.cos(radians).sum(axis=0))
        return (values - self.period * self._turns(values - mean)).astype(values.dtype)

    def inverse(self, analysed: Array, stored: Array | None = None) -> Array:
        start = 0.0 if stored is None else np.where((stored < 0).any(axis=0), -self.period / 2, 0)
        return analysed - self.period * np.floor((analysed - start) / self.period)

    def restate(self, observed: Observed) -> Back:
        """Neighbouring means may be a turn apart, so they are interpolated as vectors."""

        def of_means(function: Callable[[Array], Array]) -> Array:
            def sample(variable: int, index: slice | Array) -> Sample:
                block, at = observed.forecast.locate(variable, index)
                radians = block.moments.mean.ravel()[at] * (2 * np.pi / self.period)
                return function(radians)[None], slice(0, len(radians))

            predicted = observed.operator.predict(sample)
            assert predicted is not None
            return predicted[0]

        innovation = observed.values - self._angle(of_means(np.sin), of_means(np.cos))
        innovation -= self.period * self._turns(innovation)
        given, observed.values = observed.values, observed.moments.mean + innovation
        shift = given - observed.values
        return lambda predicted: predicted + shift

    def _angle(self, sine: Array, cosine: Array) -> Array:
        return np.arctan2(sine, cosine) * (self.period / (2 * np.pi))

    def _turns(self, difference: Array) -> Array:
        return np.nan_to_num(np.rint(difference / self.period))


@dataclass(frozen=True)
class Logarithm(Scale):
    def forward(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.where(values.any(axis=0), np.log(values), np.nan).astype(values.dtype)

    def inverse(self, analysed: Array, stored: Array | None = None) -> Array:
        with np.errstate(over="ignore"):
            return np.maximum(np.exp(analysed), np.finfo(analysed.dtype).tiny)

    def restate(self, observed: Observed) -> Back:
        """y ± σ becomes ln y ± σ/y. A value below σ/2, such as no rain, counts as σ/2.

        Regressing the logarithms on y itself would overshoot exponentially.
        """
        if observed.spectrum is not None:
            raise observed.refusal("an error spectrum does not carry over to logarithms; give std")
        level = np.maximum(observed.values, np.sqrt(observed.variance) / 2)
        observed.values, observed.variance = np.log(level), observed.variance / level**2
        if observed.cov is not None:
            observed.cov = observed.cov / np.outer(level, level)
        return np.exp


def physical(sample: Sampler, scales: dict[int, Scale]) -> Sampler:
    """`sample`, for an operator that expects the quantities themselves."""

    def convert(variable: int, index: slice | Array) -> Sample:
        values, at = sample(variable, index)
        if variable not in scales:
            return values, at
        converted = scales[variable].inverse(values[:, at])
        return converted, slice(0, converted.shape[1])

    return convert
