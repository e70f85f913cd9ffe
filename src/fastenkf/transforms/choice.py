"""From a basis's name to the basis."""

from functools import lru_cache

from fastenkf._support.errors import InputError
from fastenkf.transforms.basis import Basis
from fastenkf.transforms.fourier import Cosine, Fourier, InteriorSine, Sine
from fastenkf.transforms.wavelets import Wavelet, WaveletBasis

_FOURIER = {"dct": Cosine, "dst": Sine, "fft": Fourier}


def check_basis(basis: object) -> None:
    if not isinstance(basis, (str, Wavelet)):
        raise InputError(f"basis must be a name such as 'dct', or a Wavelet, not {basis!r}")
    if isinstance(basis, str) and basis not in (*_FOURIER, "dst1"):
        Wavelet(basis)


@lru_cache(maxsize=16)
def shifted_bases(basis: str | Wavelet, shape: tuple[int, ...]) -> tuple[Basis, ...]:
    """The basis on each shifted grid; there is one, unless a wavelet asks for shifts."""
    if basis == "dst1":
        return (InteriorSine(shape),)
    if isinstance(basis, str) and basis in _FOURIER:
        return (_FOURIER[basis](shape),)
    wavelet = Wavelet(basis) if isinstance(basis, str) else basis
    return tuple(WaveletBasis(wavelet, shape, shift) for shift in range(wavelet.shifts))
