"""Times as people and spreadsheets write them. The forecast is of 2024-03-05 12:00 UTC."""

import re
from datetime import datetime, timedelta

import cftime
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from observation_cases import LAT, LON, NOON, read, three_members, usable  # noqa: F401

from fastenkf import InputError

# ruff: noqa: F811


def table(header, *cells):
    rows = [f"{cell};42;7;{280 + k}" for k, cell in enumerate(cells)]
    return "\n".join([f"{header};lat;lon;t", *rows])


def hours(read, header, *cells, **options):
    (one,) = read(table(header, *cells), window=3600, **options)
    return (one.seconds / 3600).tolist()


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        *(
            ("time", cell)
            for cell in (
                "2024-03-05T18:30:00.000Z", "2024-03-05 19:30+01", "2024-03-05 13:30:00 -0500",
                "2024/3/5 6:30 PM", "202403051830", "20240305T183000Z", "2024-03-05_18:30:00",
                "2024. 03. 05. 18:30", "2024年3月5日 18:30", "5 Mar 2024 18:30", "05-Mar-24 18:30",
                "March 5th, 2024 at 6:30 p.m.", "Tuesday, March 5, 2024 6:30:00\u202fPM",
                "Tue, 05 Mar 2024 18:30:00 GMT", "Tue Mar  5 13:30:00 EST 2024", "1830Z 5 MAR 2024",
                "05MAR2024:18:30:00", "5. März 2024 19:30 MEZ", "5 mars 2024 18h30",
                "5 de marzo de 2024, 18:30", "2024-Mar-05 18:30", "2024-03-06 00:00 UTC+5:30",
                "1709663400", "1709663400000", "45356.7708333", "45356,7708333",
            )
        ),
        ("date;time", "2024-03-05;18:30"),
        ("time;date", "6:30:00 PM;5 Mar 2024"),
        ("date;time", "20240305;1830"),
        ("date;time", "20240305;183000"),
        ("date;time", "2024-03-05 00:00:00;18:30:00"),
        ("date;time", "45356;18:30"),
        ("date;timestamp", "2024-03-05;2024-03-05 18:30"),
        ("date;hour", "2024-03-05;18.5"),
        ("date;hour;min", "2024-03-05;18;30"),
        ("date;hour (JST)", "2024-03-06;03:30"),
        ("Year;Month;Day;Hour;Minute", "2024;3;5;18;30"),
        ("YY;MM;DD;hh;mm", "24;03;05;18;30"),
        ("year;month;day;time", "2024;Mar;5;18:30"),
        ("year;doy;hhmm", "2024;65;1830"),
        ("time (UTC+9)", "2024-03-06 03:30"),
        ("Date/Time [GMT-03:30]", "2024-03-05 15:00"),
        ("time_cet", "2024-03-05 19:30"),
        ("time (America/New_York)", "2024-03-05 13:30"),
        ("time (UTC+9)", "2024-03-05 18:30Z"),
        ("time;tz", "2024-03-05 10:30;PST"),
        ("time_local;time_utc", "2024-03-05 10:30;2024-03-05 18:30"),
        ("time (dd/mm/yyyy)", "05/03/2024 18:30"),
        ("time (MM/DD/YYYY HH:MM)", "03/05/2024 18:30"),
        ("Datum (TT.MM.JJJJ);Uhrzeit", "05.03.2024;18:30"),
        ("time (hours since 2024-03-05)", "18.5"),
    ],
)  # fmt: skip
def test_every_way_of_writing_a_time_gives_the_same(read, header, cell):
    assert hours(read, header, cell) == [6.5]


SPREADSHEETS = [
    "{m}/{d}/%Y %H:%M", "{m}/{d}/%y %H:%M", "%m/%d/%Y %I:%M:%S %p", "{m}/{d}/%y %I:%M %p",
    "%m-%d-%Y %H:%M", "%d/%m/%Y %H:%M", "%d/%m/%y %H:%M", "%d.%m.%Y %H:%M:%S", "%d.%m.%y %H:%M",
    "{d}-{m}-%Y %H:%M", "{d}.{m}.%Y %H.%M", "{d}. {m}. %Y %H:%M", "%d-%b-%y %H:%M",
    "%y/%m/%d %H:%M",
]  # fmt: skip


@settings(max_examples=150, derandomize=True)
@given(
    form=st.sampled_from(SPREADSHEETS),
    minutes=st.lists(st.integers(-40 * 1440, 40 * 1440), min_size=1, max_size=4),
)
def test_spreadsheet_dates_are_read_rightly_or_refused_as_ambiguous(read, form, minutes):
    times = [datetime(2024, 3, 5, 12) + timedelta(minutes=one) for one in minutes]
    cells = [one.strftime(form).format(d=one.day, m=one.month) for one in times]
    is_shown = "%b" in form or ("%Y" in form and any(one.day > 12 for one in times))
    try:
        found = hours(read, "time", *cells)
    except InputError as error:
        found = str(error)
    assert found == [one / 60 for one in minutes] or ("is ambiguous" in found and not is_shown)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("date", ["03/05/2024"], "may be 2024-05-03 or 2024-03-05. Say which with --obs-units"),
        ("date", ["25/03/2024", "03/25/2024"], "line 3, column 'date': '03/25/2024' is not"),
        ("date", ["2024-02-30"], "is not a date"),
        ("date", ["March 2024"], "is not a date"),
        ("date", ["5 March"], "is not a date"),
        ("time", ["2.02403E+11"], "is not a date"),
        ("time", ["12:00"], "is not a date, and no column has one"),
        ("time", ["2024-03-05 25:00"], "is not a time of day"),
        ("date;time", ["2024-03-05;0.5"], "write it as 12:30"),
        ("time (local)", ["2024-03-05 12:00"], "say which with --obs-units time=UTC+9"),
        ("time", ["2024-03-05 12:00 CST"], "does not tell the offset"),
        ("time (WIB)", ["2024-03-05 12:00"], "does not tell the offset"),
    ],
)  # fmt: skip
def test_a_time_that_is_unclear_is_refused_by_name(read, header, cells, message):
    with pytest.raises(InputError, match=re.escape(message)):
        hours(read, header, *cells)
    assert len(usable(*read(table(header, *cells)))) == len(cells)  # no window needs it


def test_the_user_settles_order_and_zone(read):
    units = {"time": "dd/mm/yyyy UTC-6"}
    assert hours(read, "time", "05/03/2024 06:00 CST", units=units) == [0]


def test_a_named_zone_follows_its_summer_time(read):
    found = hours(read, "time (Europe/Berlin)", "2024-03-05 13:00", "2024-04-05 14:00")
    assert found == [0, 31 * 24]


def test_dates_are_those_of_the_forecasts_calendar(read):
    forecast = three_members().assign_coords(time=cftime.datetime(2024, 3, 1, calendar="360_day"))
    assert hours(read, "time", "30.02.2024 23:30", forecast=forecast) == [-0.5]


def test_a_report_on_the_edge_between_two_cycles_counts_once(read):
    text = table("time", *(f"2024-03-05 {hour}:00" for hour in (9, 12, 15, 18, 21)))
    cycles = [read(text, window=3 * 3600, time=f"2024-03-05T{h}") for h in ("06", "12", "18")]
    assert [usable(*sets) for sets in cycles] == [[280], [281, 282], [283, 284]]
    assert usable(*read(text, window=0)) == [281]


@pytest.mark.parametrize("as_dimension", [True, False])
def test_an_image_on_the_edge_counts_once_too(read, as_dimension):
    image = three_members().isel(member=0)
    image = image.expand_dims("time") if as_dimension else image
    cycles = [read(image, window=3600, time=f"2024-03-05T{hour}") for hour in (11, 13)]
    assert [len(usable(*sets)) for sets in cycles] == [30, 0]


def test_each_line_of_an_image_may_have_its_own_time(read):
    times = NOON + np.arange(5) * np.timedelta64(20, "m")
    image = xr.Dataset({"t": (("lat", "lon"), np.full((5, 6), 282.0))}, {"lat": LAT, "lon": LON})
    (one,) = read(image.assign_coords(time=("lat", times)), window=1800)
    assert (len(usable(one)), one.unlisted["other time"]) == (12, 18)
