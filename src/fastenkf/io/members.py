"""Opening the members' files, and checking that they are alike."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fastenkf.containers.labelled.roles import all_roles
from fastenkf.io.addresses import locate, value_ranges
from fastenkf.io.grid_file import with_grid
from fastenkf.io.layers import same_around
from fastenkf.io.member_file import MemberFile, StoredVariable, guess_member_dim, known_member_dim
from fastenkf.io.netcdf import opening
from fastenkf.io.packing import Packing
from fastenkf.io.packing_attributes import ATTRIBUTES
from fastenkf.io.stores import Entry, open_any, open_store
from fastenkf.io.template import Contents, read_contents
from fastenkf.io.times import choose_time

# Other attributes, such as a history or the range of the values, may differ unnoticed.
_MEANINGS = (
    "units", "standard_name", "calendar", "axis", "positive", "coordinates", "grid_mapping",
    "flag_values", "flag_masks", "flag_meanings",
)  # fmt: skip


class Members:
    """The files and what they hold. Only those that differ from the first are studied in full."""

    def __init__(
        self, paths: Sequence[Path], time: str | None, member_dim: str | None, grid: Path | None
    ) -> None:
        self._grid = grid
        self._time, self._member_dim, self._is_lone = time, member_dim, len(paths) == 1
        self._packings: dict[Any, Packing] = {}
        # The dimension that is taken for the members only because it comes first.
        self.guessed_dim: Hashable | None = None
        first, self.contents, self._telling = self._study(paths[0], 0)
        if not self._is_lone:
            varying = [name for name in first.variables if name not in self._telling]
            first = replace(first, places=locate(first, varying))
        self.files, holes = [first], value_ranges((first.places or {}).values())
        model = cache(lambda: self._glance(paths[0])[0])
        for path in paths[1:]:
            start = self.files[-1].members.stop
            members = range(start, start + len(first.members))
            file = replace(first, path=path, location=path.resolve(), members=members)
            # One model's files often differ only in their values, and then need not be opened.
            if not (len(holes) and same_around(first.location, file.location, holes)):
                signature, entries = self._glance(path)
                if signature == model():
                    own = self._variables(entries)
                    own = first.variables if own == first.variables else own
                    file = replace(file, variables=own, places=None)
                else:
                    file, contents, _ = self._study(path, start)
                    self.contents = self.contents.joined(contents, paths[0], path)
            self.files.append(file)

    def _study(self, path: Path, start: int) -> tuple[MemberFile, Contents, list[str]]:
        """Also the variables whose values tell the time and the grid."""
        with open_any(path.resolve(), path) as stored:
            dim = known_member_dim(stored, path, self._member_dim)
            if dim is None and self._is_lone:
                dim = self.guessed_dim = guess_member_dim(stored, path)
            members = range(start, start + (1 if dim is None else stored.sizes[dim]))
            time = choose_time(stored, path, self._time, "--time", keep=dim)
            entries = {str(name): Entry.of(one) for name, one in stored.variables.items()}
            file = MemberFile(path, path.resolve(), dim, members, time, self._variables(entries))
            roles = all_roles(stored)
            if self._grid is not None:
                stored = with_grid(stored.isel(time.index), dim, self._grid, path)
            contents = read_contents(stored, file)
        telling = [
            name
            for name in entries
            if name in contents.template.coords or roles[name] not in (None, "member")
            if name not in contents.layouts
        ]
        return file, contents, telling

    def _glance(self, path: Path) -> tuple[Any, dict[str, Entry]]:
        """All that the study of a file depends on, in a form that can be compared."""
        with open_store(path.resolve(), path, briefly=True) as store, opening(path):
            entries, values = store.entries(), list[object]()
            for name in self._telling:
                if name in entries:
                    entry, index = entries[name], self.files[0].time.index
                    # All of a clock is read, but of a moving grid only the chosen time.
                    chosen = index if len(entry.dims) > 2 else {}
                    box = [
                        slice(chosen[dim], chosen[dim] + 1)
                        if chosen.get(dim, size) < size
                        else slice(0, size)
                        for dim, size in zip(entry.dims, entry.shape, strict=True)
                    ]
                    found = store.read(name, box)
                    text = found.dtype.kind == "O"
                    values.append(str(found.tolist()) if text else found.tobytes())
                    values.append(_frozen(entry.attrs, ATTRIBUTES))
        described = {
            name: (one.dims, one.shape, one.dtype, _frozen(one.attrs, _MEANINGS))
            for name, one in entries.items()
        }
        kinds = [(v.packing.dtype, v.packing.is_scaled) for v in self._variables(entries).values()]
        return (described, kinds, values), entries

    def _variables(self, entries: Mapping[str, Entry]) -> Mapping[str, StoredVariable]:
        variables = {}
        for name, (dims, shape, dtype, attrs) in entries.items():
            if dtype.kind in "fiu":
                dtype = dtype.newbyteorder("=")
                if (key := (dtype, _frozen(attrs, ATTRIBUTES))) not in self._packings:
                    self._packings[key] = Packing.of(dtype, attrs)
                variables[name] = StoredVariable(dims, shape, dtype, self._packings[key])
        return variables


def _frozen(attrs: Mapping[str, Any], keys: Sequence[str]) -> tuple[Any, ...]:
    def frozen(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.dtype, value.tobytes()
        return str(value)

    return tuple((key, frozen(attrs[key])) for key in keys if key in attrs)
