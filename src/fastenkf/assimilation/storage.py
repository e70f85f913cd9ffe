"""The cycle's file: NetCDF with the history as variables, and the rest as JSON and arrays."""

from __future__ import annotations

import json
import os
import tempfile
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

from fastenkf._support.arrays import Array
from fastenkf._support.errors import InputError
from fastenkf.assimilation.divergence import Streak
from fastenkf.assimilation.encoding import NotStorableError, decode, encode
from fastenkf.assimilation.history import MEANINGS, as_columns, from_columns
from fastenkf.assimilation.memory import Memory
from fastenkf.assimilation.tuning import RadiusScores
from fastenkf.methods.base import Method

VERSION = 1
_VERSION_NAME = "fastenkf_memory_version"
_AS_THEY_ARE = ("rng", "places", "growth", "first_variance", "states", "earlier")


class Saved(NamedTuple):
    method: Method
    lag: int
    options: dict[str, Any]
    memory: Memory


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    """Replaces the file in one step, so that an interruption leaves the old one."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        why = "it is no regular file" if target.exists() else f"there is no folder {target.parent}"
        raise InputError(f"cannot write {path}: {why}", argument="path")
    with tempfile.TemporaryDirectory(".partial", ".fastenkf-", target.parent) as folder:
        write(scratch := Path(folder, target.name), saved)
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)


def write(path: Path, saved: Saved) -> None:
    arrays: dict[str, Array] = {}

    def store(array: Array) -> str:
        flat = np.ascontiguousarray(array).reshape(-1)
        size = max(4, flat.itemsize) if flat.dtype.kind == "f" else flat.itemsize
        is_number = flat.dtype.kind in "iuf"
        name = f"array_{len(arrays)}"
        arrays[name] = (
            flat.astype(f"{flat.dtype.kind}{size}", copy=False) if is_number else flat.view("u1")
        )
        return name

    def as_json(value: Any) -> str:
        return json.dumps(encode(value, store))

    memory = saved.memory
    attributes = {_VERSION_NAME: np.int32(VERSION), "method": type(saved.method).__name__}
    try:
        attributes["method_settings"] = as_json(saved.method)
    except NotStorableError:  # the caller's own, which the caller must bring
        attributes["method_settings"] = as_json(None)
    try:
        attributes["options"] = as_json({"lag": saved.lag, **saved.options})
        attributes["memory"] = as_json(
            {name: getattr(memory, name) for name in _AS_THEY_ARE}
            | {"radius": astuple(memory.radius), "streak": astuple(memory.streak)}
        )
    except NotStorableError as error:
        raise InputError(f"the cycle holds a {error}, which cannot be saved") from None
    try:
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts(attributes)
            columns = as_columns(memory.records)
            cycles, ranks = columns["rank_histogram"].shape
            _put(file, "cycle", np.arange(1, cycles + 1), ["cycle"])
            _put(file, "rank", np.arange(ranks), ["rank"])
            for name, values in columns.items():
                _put(file, name, values, ["cycle", "rank"]).long_name = MEANINGS[name]
            group = file.createGroup("arrays")
            for name, values in arrays.items():
                _put(group, name, values, [f"{name}_size"])
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(str(error)) from None


def _put(file: Any, name: str, values: Array, dims: list[str]) -> Any:
    for dim, size in zip(dims, values.shape, strict=False):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    variable = file.createVariable(
        name, values.dtype, dims[: values.ndim], fletcher32=True, fill_value=False
    )
    if values.size:
        variable[...] = values
    return variable


def load(path: str | os.PathLike[str], method: Method | None = None) -> Saved:
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file", argument="path")
    try:
        with netCDF4.Dataset(Path(path).resolve()) as file:
            file.set_auto_maskandscale(False)
            return _read(file, str(path), method)
    except (InputError, PermissionError):
        raise
    except (OSError, RuntimeError, LookupError, AttributeError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} is damaged, or is not a cycle's memory: {reason}", argument="path"
        ) from None


def _read(file: Any, path: str, method: Method | None) -> Saved:
    version = getattr(file, _VERSION_NAME, None)
    if version is None:
        raise InputError(
            f"{path} is not a cycle's memory: it has no {_VERSION_NAME}", argument="path"
        )
    if version != VERSION:
        raise InputError(
            f"{path} has version {version} of the memory's format, but this fastenkf reads "
            f"version {VERSION}; upgrade it",
            argument="path",
        )
    if method is not None and type(method).__name__ != file.method:
        raise InputError(
            f"{path} is from another method: {file.method}, not {type(method).__name__}",
            argument="method",
        )

    def from_json(name: str) -> Any:
        return decode(json.loads(file.getncattr(name)), lambda key: file["arrays"][key][...])

    if (method := method or from_json("method_settings")) is None:
        raise InputError(
            f"{path} cannot hold the settings of its {file.method}; give it as method=",
            argument="method",
        )
    options, held = from_json("options"), from_json("memory")
    memory = Memory(
        origin=path, radius=RadiusScores(*held["radius"]), streak=Streak(*held["streak"]),
        records=from_columns({name: file[name][...] for name in MEANINGS}),
        **{name: held[name] for name in _AS_THEY_ARE},
    )  # fmt: skip
    return Saved(method, options.pop("lag"), options, memory)
