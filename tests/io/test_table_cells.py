"""The bulk paths of the text reader, against Python's own readers."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fastenkf.io.observations.cells import BadCell, Cells
from fastenkf.io.observations.formats import text_rows
from fastenkf.io.observations.numerals import parse_each, parse_numbers
from fastenkf.io.observations.repeats import repeated_rows

NUMERAL = st.text("0123456789", min_size=1, max_size=4)
CELL = st.one_of(
    st.text("0112.,-+e '", max_size=7),
    st.builds("{}{}{}".format, NUMERAL, st.sampled_from(".,"), NUMERAL),
    st.floats().map(repr),
)


@pytest.mark.kernel
@settings(max_examples=400, derandomize=True)
@given(cells=st.lists(CELL, max_size=4), beside=st.sets(st.sampled_from(".,")), small=st.booleans())
def test_numbers_in_bulk_equal_those_read_one_by_one(cells, beside, small):
    try:
        expected = parse_each(cells, lambda: beside, small)
    except BadCell:
        with pytest.raises(BadCell):
            parse_numbers(Cells.of(cells), lambda: beside, small, ())
    else:
        assert_array_equal(parse_numbers(Cells.of(cells), lambda: beside, small, ()), expected)


@pytest.mark.kernel
def test_every_decimal_is_rounded_as_python_rounds_it(simd):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=40_000) * 10.0 ** rng.integers(-8, 9, 40_000)
    cells = [f"{x:.{k % 19 + 1}{'fg'[k % 2]}}" for k, x in enumerate(numbers)]
    cells += ["9007199254740993", "4503599627370496.5", "9999999999999999999", "1" * 25, "1e-320"]
    assert parse_numbers(Cells.of(cells), set, False, ()).tolist() == list(map(float, cells))


@pytest.mark.kernel
@settings(max_examples=200, derandomize=True)
@given(
    rows=st.lists(st.lists(st.text('ab1é,;"\n', max_size=4), min_size=2, max_size=2), max_size=8),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.sampled_from([1, 16, 1000]),
    wide=st.sampled_from([1, 300]),
)
def test_rows_in_bulk_equal_those_that_csv_wrote(rows, quoting, block, wide):
    rows = [[*row, str(k) * wide] for k, row in enumerate(rows)]
    text, lines = io.StringIO(), []
    for row in rows:
        lines.append(text.getvalue().count("\n") + 2)
        csv.writer(text, quoting=quoting, lineterminator="\n").writerow(row)
    data = bytearray(text.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_rows, "_BYTES_AT_ONCE", block)
        columns, found = text_rows.RowSplitter(Path(), data, 0, 2, ",", list("xyz")).split()
    assert [list(row) for row in zip(*columns, strict=True)] == rows
    assert found.tolist() == lines
    assert list(columns[0].coded()) == [row[0].strip() for row in rows]


@pytest.mark.kernel
def test_equal_cells_get_one_code(simd):
    rng = np.random.default_rng(0)
    texts = ["x" * (k % 19) + str(k) * (k % 3) for k in rng.integers(2000, size=6000)]
    coded = Cells.of(texts).coded()
    assert (list(coded), coded.labels) == (texts, list(dict.fromkeys(texts)))


def test_repeated_rows_are_those_seen_before():
    keys = np.random.default_rng(0).integers(-3, 4, (3, 500)) * np.array([[1.0], [-1], [0.1]])
    rows = list(map(tuple, keys.T))
    assert repeated_rows(keys).tolist() == [k for k, row in enumerate(rows) if row in rows[:k]]
