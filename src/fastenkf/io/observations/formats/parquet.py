"""Parquet tables, whose columns are named as those of a text table are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastenkf._support.extras import import_extra
from fastenkf._support.limits import require_memory
from fastenkf.io.netcdf import opening
from fastenkf.io.observations.cells import Coded
from fastenkf.io.observations.formats.source import Source
from fastenkf.io.observations.names import clean
from fastenkf.io.observations.table import Column, Table, check_rows

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def recognises(source: Source) -> bool:
    return source.start.startswith(b"PAR1\x15")


def read(source: Source) -> Iterator[Table]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"reading {source.path}")
    with opening(source.path), parquet.ParquetFile(source.location) as file:
        rows = file.metadata.num_rows
        check_rows(source.path, rows)
        require_memory(f"reading {source.path}", 24 * rows * file.metadata.num_columns)
        stored = file.read(use_threads=False)
        stored.validate(full=True)
        if stored.num_rows != rows:
            raise ValueError(f"it has {stored.num_rows:,} of its {rows:,} rows")
        found = [_column(*pair) for pair in zip(stored.schema, stored.columns, strict=True)]
    yield Table(source.path, list(filter(None, found)), np.arange(1, rows + 1), row_word="row")


def _column(field: Any, cells: Any) -> Column | None:
    """None for lists, structures and bytes."""
    import pyarrow as pa

    kind, header = field.type, clean(field.name)
    units = (field.metadata or {}).get(b"units", b"").decode(errors="replace")
    if pa.types.is_dictionary(kind):
        cells = cells.cast(kind := kind.value_type)
    if pa.types.is_timestamp(kind) and kind.tz:
        ticks = cells.cast(pa.int64()).to_numpy().astype(np.float64)
        return Column(header, ticks / _PER_SECOND[kind.unit], "seconds since 1970-01-01")
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return Column(header, cells.cast(pa.float64(), safe=False).to_numpy(), units)
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    if not (
        is_text or pa.types.is_temporal(kind) or pa.types.is_boolean(kind) or kind == pa.null()
    ):
        return None
    # A time without a zone goes as text, so that the header or the user can give it one.
    coded = cells.cast(pa.large_string()).fill_null("").combine_chunks().dictionary_encode()
    labels = Coded.of(map(clean, coded.dictionary.to_pylist()))
    return Column(header, labels.take(coded.indices.to_numpy()), units)
