"""Observation files, read as `fastenkf analyze` reads them.

Only `read_observations` is public. The modules read and write the command's files.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from fastenkf.observations import FieldObs, PointObs

__all__ = ["read_observations"]

_Paths: TypeAlias = str | PathLike[str] | Sequence[str | PathLike[str]]


def read_observations(
    path: _Paths,
    forecast: Any,
    *,
    std: float | Mapping[str, float] | None = None,
    units: str | Mapping[str, str] | None = None,
    names: Mapping[str, str] | None = None,
    level: float | str | None = None,
    time: Any = None,
    window: Any = None,
    keep: Mapping[str, Sequence[int | str]] | None = None,
    missing: Sequence[float | str] = (),
    encoding: str | None = None,
) -> list[FieldObs | PointObs]:
    """The observation sets of a file, in the forecast's names and units, ready for `analyze`.

    It reads whatever the command's `--obs` does. A value that is flagged, repeated or otherwise
    unusable is NaN. What the command would note, such as types that the forecast cannot predict,
    comes as a warning.

    Parameters
    ----------
    path
        A file, or a list of them. A report in two of them counts once.
    forecast
        The ensemble as an xarray Dataset or DataArray, or its files.
    std, units
        The error where the file gives none, and units in place of the file's: one for all, or a
        mapping by name.
    names
        For a column or field, the forecast's variable or the kind of column that it is.
    level
        Of observations that give none: a number, a text such as "850hPa", or "surface".
    time, window
        The time observed, by default the forecast's, and the span on either side that is used:
        a text such as "3h", or a timedelta.
    keep
        For a quality flag, its good values.
    missing, encoding
        Further marks of a missing value, and the encoding of a table that is not Unicode.

    Examples
    --------
    >>> import pathlib, xarray as xr
    >>> grid = {"lat": [50.0, 51.0], "lon": [8.0, 9.0]}
    >>> values = 280 + np.multiply.outer([-1.0, 0.0, 1.0], np.ones((2, 2)))
    >>> forecast = xr.DataArray(values, grid, ("member", *grid), "t", {"units": "K"})
    >>> _ = pathlib.Path("stations.csv").write_text("lat,lon,t (degC)\\n50.5,8.5,8.85\\n")
    >>> sets = fe.io.read_observations("stations.csv", forecast, std=1.0)
    >>> fe.analyze(forecast, sets, fe.ETKF()).ensemble.mean().round(2).item()
    281.0
    """
    from fastenkf.io.observations.call import read_for_caller  # it loads xarray

    return read_for_caller(
        path, forecast, std=std, units=units, names=names, level=level, time=time, window=window,
        keep=keep, missing=missing, encoding=encoding,
    )  # fmt: skip
