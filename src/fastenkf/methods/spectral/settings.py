"""The settings of the spectral filter, and their checks."""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass

from fastenkf._support.errors import InputError, check_choice, check_count, check_positive
from fastenkf.transforms.choice import check_basis
from fastenkf.transforms.wavelets import Wavelet

_MOST_SMOOTHING = 100_000


@dataclass(frozen=True)
class SpectralSettings:
    basis: str | Wavelet = "dct"
    _: KW_ONLY
    smoothing: int = 5
    update: str = "perturbed"
    center: bool = True
    partial: str = "exact"
    cross_covariance: bool = True
    tolerance: float = 1e-7

    def __post_init__(self) -> None:
        check_basis(self.basis)
        if check_count("smoothing", self.smoothing) > _MOST_SMOOTHING:
            raise InputError(f"smoothing must be at most {_MOST_SMOOTHING:,}, not {self.smoothing}")
        check_choice("update", self.update, ("perturbed", "sqrt"))
        check_choice("partial", self.partial, ("exact", "augmented", "subdomain"))
        if check_positive("tolerance", self.tolerance) >= 1:
            raise InputError(f"tolerance must be below 1, not {self.tolerance!r}")

    def _warn_if_unstable(self, fields: int, members: int) -> None:
        """`fields` is the number of layers that images observe, whole or with gaps."""
        if self.cross_covariance and self.smoothing == 1 and fields > 1 and members <= 2 * fields:
            warnings.warn(
                f"{members} members are few for {fields} layers observed at once with "
                "smoothing=1, and a cycled filter may diverge; raise smoothing",
                RuntimeWarning,
                stacklevel=2,
            )
