"""The operator of a quantity: each member's own prediction, and its slope at the mean."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.containers.conventions import Extremes, MaskedAt, Met
from fastenkf.containers.wrf.air import Read
from fastenkf.containers.wrf.readings import Reading
from fastenkf.containers.wrf.stations import Gather, Variable
from fastenkf.observations.operators import Columns, Linear, Sampler, merge_columns

# A variable that moves every prediction by less than this share of the strongest one, and so
# holds under 0.25% of its variance, is left out of the slope. Each layer in it costs a transform.
_NEGLIGIBLE = 0.05
_STEP = 1e-6

_Fetched = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Site:
    """Those stations of a set that are read in one way."""

    rows: Array
    gathers: Mapping[str, Gather]
    reading: Reading
    levels: Array
    turn: Array | float
    span: tuple[Array, Array] | None = None  # the least and greatest of each station's `layers`

    @property
    def state(self) -> Iterator[tuple[str, Gather, Variable]]:
        for name, gather in self.gathers.items():
            if isinstance(gather.source, Variable):
                yield name, gather, gather.source

    @property
    def count(self) -> int:
        """How many mass levels there are."""
        return max(one.layers - name.startswith("PH") for name, one in self.gathers.items())

    def fetch(self, sample: Sampler) -> _Fetched:
        return {name: gather.fetch(sample) for name, gather in self.gathers.items()}

    def reader(self, fetched: _Fetched, layers: Array) -> Read:
        return cache(
            lambda name, above: self.gathers[name].interpolate(fetched[name], layers + above)
        )

    def locate(self, fetched: _Fetched) -> tuple[Read, Array]:
        layers = self.reading.layers(partial(self.reader, fetched), self.levels, self.count)
        layers = layers if self.span is None else np.clip(layers, *self.span)
        return self.reader(fetched, layers), layers

    def narrowed(self, extremes: Extremes) -> Site:
        """Reading only the layers around each station, with one to spare for the analysis.

        Pressure and height rise with each of their terms, so the terms' extremes bound them.
        """
        ends = {}
        for name in self.reading.level_terms:
            gather = self.gathers[name]
            if not isinstance(gather.source, Variable):
                ends[name] = gather.source.take(gather.columns)[None]
            elif (found := extremes(gather.source.number, gather.columns)) is not None:
                ends[name] = found
            else:
                return self
        with np.errstate(all="ignore"):
            layers = self.locate(ends)[1]
        low, high = layers.min(axis=0) - 1, layers.max(axis=0) + 1
        gathers = {
            name: one.narrowed(low, high + 1 + name.startswith("PH"))
            for name, one in self.gathers.items()
        }
        return replace(self, gathers=gathers, span=(low, high))


@dataclass(eq=False)
class Probe:
    sites: Sequence[Site]
    finish: Callable[[Array], Array]
    period: float | None
    inside: Array
    any_variable: Variable  # the quantity itself may read only what all members share
    layered: str | None

    def narrow(self, extremes: Extremes) -> None:
        self.sites = [site.narrowed(extremes) for site in self.sites]

    @property
    def columns(self) -> Columns:
        return merge_columns(
            {variable.number: gather.columns}
            for site in self.sites
            for _, gather, variable in site.state
        )

    def meet(self, sample: Sampler, masked_at: MaskedAt, values: Array) -> Met:
        usable, (centre, mean_layers) = self.inside.copy(), np.zeros((2, len(self.inside)))
        slopes: dict[Variable, list[tuple[Array, Array, Array]]] = defaultdict(list)
        with np.errstate(all="ignore"):
            for site in self.sites:
                fetched = site.fetch(sample)
                read, layers = site.locate(fetched)
                own = self._value(site, read, layers)
                is_reached = site.reading.reaches(read, site.levels, layers, site.count)
                usable[site.rows] &= (is_reached & np.isfinite(own)).all(axis=0)
                is_whole = ~_is_masked(site, masked_at)
                usable[site.rows] &= is_whole
                is_turned = site.reading.is_upside_down(partial(site.reader, fetched), layers[:1])
                if is_whole.any() and is_turned[0, is_whole].all():
                    raise InputError("WRF's levels must run from the ground up along 'bottom_top'")
                mean_layers[site.rows] = site.reading.index(read, site.levels, layers).mean(axis=0)
                if self.period:
                    radians = np.angle(np.exp(2j * np.pi / self.period * own).sum(axis=0))
                    centre[site.rows] = radians * self.period / (2 * np.pi)
                for variable, *entries in self._slopes(site, fetched):
                    slopes[variable].append(tuple(entries))  # type: ignore[arg-type]
        if self.period:  # the turn that is nearest to each observation
            centre = np.nan_to_num(self._near(centre, np.nan_to_num(values)))
        blocks = {one.number: _matrix(one, slopes[one], len(usable)) for one in slopes}
        nothing = sparse.csr_matrix((len(usable), self.any_variable.size))
        tangent = Linear(blocks or {self.any_variable.number: nothing})
        return Met(partial(self._predict, usable, centre), tangent, ~usable, mean_layers)

    def _predict(self, usable: Array, centre: Array, sample: Sampler) -> Array:
        with np.errstate(all="ignore"):
            parts = [self._value(site, *site.locate(site.fetch(sample))) for site in self.sites]
        predicted = np.zeros((max(map(len, parts), default=1), len(usable)))
        for site, part in zip(self.sites, parts, strict=True):
            predicted[:, site.rows] = part
        predicted[:, ~usable] = 0.0
        return self._near(predicted, centre)

    def _value(self, site: Site, read: Read, layers: Array) -> Array:
        return self.finish(site.turn * site.reading.value(read, site.levels, layers))

    def _near(self, values: Array, centre: Array) -> Array:
        """Directions within half a turn of `centre`; anything else as it is."""
        if not self.period:
            return values
        return values - self.period * np.rint((values - centre) / self.period)

    def _slopes(
        self, site: Site, fetched: _Fetched
    ) -> Iterator[tuple[Variable, Array, Array, Array]]:
        """The Jacobian at the mean as rows, columns and entries, by central differences."""
        means = {name: one.mean(axis=0, dtype=float)[None] for name, one in fetched.items()}
        read, layers = site.locate(means)
        used: dict[tuple[str, int], Array] = {}
        self._value(site, lambda *key: used.setdefault(key, read(*key)), layers)

        def moved(key: tuple[str, int], by: Array) -> Array:
            changed = {**used, key: used[key] + by}
            return self._value(site, lambda *key: changed[key], layers)

        state = {name: variable for name, _, variable in site.state}
        slopes: dict[tuple[str, int], Array] = {}
        effects = dict.fromkeys(state, np.zeros(1))
        members = site.reader(fetched, layers)
        for key in (key for key in used if key[0] in state):
            spread = members(*key).std(axis=0)
            step = _STEP * (np.abs(used[key]) + spread) + 1e-12
            less = moved(key, -step)
            change = self._near(moved(key, step), less) - less
            slopes[key] = np.nan_to_num(change / (2 * step), posinf=0, neginf=0)[0]
            effects[key[0]] = effects[key[0]] + np.abs(slopes[key]) * spread
        strongest = np.max(np.broadcast_arrays(0.0, *effects.values()), axis=0)
        for (name, above), slope in slopes.items():
            if strongest.any() and not (effects[name] > _NEGLIGIBLE * strongest).any():
                continue
            gather = site.gathers[name]
            first = gather.within(layers[0] + above) * state[name].grid.size
            columns = first[:, None] + gather.points[gather.nodes]
            rows = np.broadcast_to(site.rows[:, None], columns.shape)
            yield state[name], rows, columns, slope[:, None] * gather.weights


def _is_masked(site: Site, masked_at: MaskedAt) -> Array:
    """Whether any value in the columns around each station is missing."""
    found = np.zeros(len(site.rows), bool)
    for _, gather, variable in site.state:
        if (masked := masked_at(variable.number, gather.columns)) is not None:
            in_column = np.zeros(len(gather.points), bool)
            in_column[np.nonzero(gather.is_read)[1][masked]] = True
            found |= (in_column[gather.nodes] & (gather.weights > 1e-9)).any(axis=1)
    return found


def _matrix(
    variable: Variable, parts: Sequence[tuple[Array, Array, Array]], count: int
) -> sparse.csr_matrix:
    rows, columns, entries = (
        np.concatenate([one.ravel() for one in own]) for own in zip(*parts, strict=True)
    )
    matrix = sparse.csr_matrix((entries, (rows, columns)), (count, variable.size))
    matrix.eliminate_zeros()
    return matrix
