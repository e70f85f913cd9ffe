"""DAPPER's local domains, which it gives as batches and a function, as flat lists."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import is_
from typing import Any, TypeAlias

import numpy as np
from dapper.tools import localization
from scipy import sparse

from fastenkf._kernels.local import Reach
from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError

Taperer: TypeAlias = Callable[[Any], tuple[Any, Any]]


@dataclass(frozen=True, eq=False)
class Domains:
    """Batches of state values, each with the observations that reach it, in compressed rows."""

    shape: tuple[int, int]  # state values, observations
    point_starts: Array
    points: Array
    starts: Array
    indices: Array
    weights: Array

    @classmethod
    def read(cls, batches: Sequence[Any], taperer: Taperer, shape: tuple[int, int]) -> Domains:
        lists = [taperer(batch) for batch in batches]
        points, sizes = _join("state_batches", batches, shape[0])
        indices, lengths = _join("obs_taperer", [found for found, _ in lists], shape[1])
        weights = [np.asarray(given, np.float64) for _, given in lists]
        if any(given.shape != (length,) for given, length in zip(weights, lengths, strict=True)):
            raise InputError("obs_taperer must give one weight for each index")
        joined = np.concatenate([np.empty(0), *weights])
        if not (np.isfinite(joined) & (joined >= 0)).all():
            raise InputError("obs_taperer must give weights that are finite and not negative")

        # Where batches overlap, the last one counts.
        owners = np.full(shape[0], -1)
        np.maximum.at(owners, points, np.repeat(np.arange(len(lists)), sizes))
        points = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        sizes = np.bincount(owners[points], minlength=len(lists))
        wanted = np.repeat(sizes > 0, lengths)
        return cls(
            shape, _starts(sizes[sizes > 0]), points.astype(np.int64),
            _starts(lengths[sizes > 0]), indices[wanted], joined[wanted],
        )  # fmt: skip

    @cached_property
    def reach(self) -> Reach:
        return Reach.lists(self.starts, self.indices, self.weights, self.shape[1])

    def weighted_reach(self, factors: Array) -> Reach:
        """With each domain's weights multiplied by its factor."""
        weights = self.weights * np.repeat(factors, np.diff(self.starts))
        return Reach.lists(self.starts, self.indices, weights, self.shape[1])

    @cached_property
    def matrix(self) -> Any:
        """The weights of all state values, sparse `(state values, observations)`."""
        count = len(self.starts) - 1
        lists = sparse.csr_matrix((self.weights, self.indices, self.starts), (count, self.shape[1]))
        ones = np.ones(len(self.points))
        spread = sparse.csc_matrix((ones, self.points, self.point_starts), (self.shape[0], count))
        return spread.tocsr() @ lists


class RememberedDomains:
    """Keeps the last domains read from one of DAPPER's own taperers.

    Those depend only on the distances and settings that they enclose. A user's taperer may depend
    on anything, so it is asked every time.
    """

    def __init__(self) -> None:
        self._last: tuple[Any, Taperer, list[Any], Domains] | None = None

    def read(self, batches: Sequence[Any], taperer: Taperer, shape: tuple[int, int]) -> Domains:
        if getattr(taperer, "__module__", None) != localization.__name__:
            return Domains.read(list(batches), taperer, shape)
        enclosed = [cell.cell_contents for cell in taperer.__closure__ or ()]
        if self._last is not None:
            known_batches, known_taperer, known, domains = self._last
            if (
                domains.shape == shape
                and _same_items(batches, known_batches)
                and taperer.__code__ is known_taperer.__code__
                and (taperer is known_taperer or all(map(np.array_equal, enclosed, known)))
            ):
                self._last = known_batches, taperer, known, domains
                return domains
        batches = list(batches)
        domains = Domains.read(batches, taperer, shape)
        self._last = batches, taperer, copy.deepcopy(enclosed), domains
        return domains


def _same_items(given: Any, known: list[Any]) -> bool:
    return isinstance(given, list) and len(given) == len(known) and all(map(is_, given, known))


def _join(name: str, lists: Sequence[Any], size: int) -> tuple[Array, Array]:
    """Whatever indexes an axis of `size`, as plain indices; and how many each list gave."""
    axis = np.arange(size, dtype=np.int64)
    try:
        # An empty array may be of floats, which NumPy refuses as an index.
        parts = [axis[one].ravel() if np.size(one) else axis[:0] for one in lists]
    except IndexError as error:
        raise InputError(f"{name} gives an index that does not fit: {error}") from None
    return np.concatenate([axis[:0], *parts]), np.array([len(part) for part in parts], np.int64)


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
