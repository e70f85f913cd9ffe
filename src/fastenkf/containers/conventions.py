"""What a model's files mean, beyond what their attributes say."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeAlias

from fastenkf._support.arrays import Array
from fastenkf.grid.levels import Kind, Measure
from fastenkf.observations.operators import Columns, Linear, Sampler

if TYPE_CHECKING:
    import xarray as xr

    from fastenkf.containers import Field

# How a file gives its observations' levels; None if it gives none.
LevelGiven: TypeAlias = Literal["pressure", "length", "surface", "index"] | None
MaskedAt: TypeAlias = Callable[[int, Array], Array | None]
# The members' least and greatest of some values `(2, n)`; None if any is masked.
Extremes: TypeAlias = Callable[[int, Array], Array | None]


@dataclass(frozen=True, eq=False)
class Recipe:
    """Levels as `function` of variables, which arrive as `(members, times, layers, points)`."""

    measure: Measure
    function: Callable[..., Array]
    terms: Mapping[str, Hashable]  # the variable for each argument
    factors: Mapping[str, float] = field(default_factory=dict)  # by which some are multiplied


class Met(NamedTuple):
    """What is known of a quantity's stations, once they have met the forecast."""

    predict: Callable[[Sampler], Array]  # finite `(members, p)`; one row if it reads no state
    tangent: Linear  # its slope at the mean
    outside: Array  # (p,): where the forecast does not reach
    layers: Array  # (p,): the members' mean layer, with a fraction


class Probe(Protocol):
    """Stations of a quantity, placed on the grid."""

    layered: str | None  # a variable of the state with the layers that they lie among

    @property
    def columns(self) -> Columns: ...

    def narrow(self, extremes: Extremes) -> None:
        """Cut `columns` from all layers to those that the stations need."""

    def meet(self, sample: Sampler, masked_at: MaskedAt, values: Array) -> Met:
        """Directions are predicted in the turn that is nearest to the observed `values`."""


class Quantity(Protocol):
    """Something that is observed at stations, and computed from the stored variables."""

    units: str
    limits: tuple[float, float]  # what an instrument can report, in `units`
    period: float | None  # a full turn, if it is a direction
    is_surface: bool  # then the level of a station is its elevation
    beside: str  # a stored variable on whose grid and levels the stations lie
    terms: Sequence[str]  # the stored variables that may be read

    def place(
        self, coords: Array, levels: Array, at_surface: Array, kind: Kind | None,
        fields: Mapping[str, Field],
    ) -> Probe:  # fmt: skip
        """`levels` are in Pa, in metres above sea level, or without a `kind` indices."""


class Meaning(NamedTuple):
    """The quantity that a name in an observation file stands for."""

    name: str
    at_surface: bool  # whatever level the file gives
    lacks: Sequence[str] = ()  # stored variables without which it cannot be predicted


class Follower(NamedTuple):
    """A variable that is a function of others at the same point, and must stay one."""

    name: str
    terms: Sequence[str]  # among them `name`
    compute: Callable[[Mapping[str, Any]], Any]  # of NumPy or Dask arrays


class Conventions:
    """Those of a model about which nothing special is known."""

    quantities: Mapping[str, Quantity] = MappingProxyType({})  # by CF standard name
    # These hold unless the caller sets others.
    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    # These stay as they are, unless they are observed or the caller names them.
    kept: Collection[str] = ()

    def with_coordinates(self, dataset: xr.Dataset) -> xr.Dataset:
        """The dataset with coordinates that place every variable."""
        return dataset

    def recipes(self, dim: Hashable) -> Iterator[Recipe]:
        """How to compute the levels of a vertical dimension."""
        return iter(())

    def padding(self, name: str) -> Array | None:
        """Where on its grid a variable is stored, but not used by the model."""
        return None

    def quantity_for(self, name: str, units: str, level: LevelGiven) -> Meaning | None:
        """What an observation file means by a name; None if that may be a stored variable."""
        return None

    def terms_of(self, observed: str) -> Sequence[str]:
        """The stored variables that predict a quantity or a stored variable."""
        return self.quantities[observed].terms if observed in self.quantities else [observed]

    def followers(self, updated: Collection[str]) -> list[Follower]:
        """What must be computed anew once these variables have changed."""
        return []
