"""Kasanický et al.: Lorenz 96, fully observed, with four and two members."""

from functools import partial

from fastenkf.methods.letkf import LETKF
from fastenkf.methods.spectral import SpectralEnKF
from fastenkf.transforms import Wavelet
from fastenkf.twin import sweep
from fastenkf.twin.outcome import Outcome, Table
from fastenkf.twin.plots import draw_panels
from fastenkf.twin.recipes import paper_filter, paper_filters, paper_lorenz96


def run(quick: bool) -> Outcome:
    seeds = 2 if quick else 10
    filters = paper_filters("dst", "dct", "coif2", "fft")
    noisy_data = paper_lorenz96(256, cycles=20, noisy=True)
    exact = sweep(paper_lorenz96(256, cycles=20), filters, 4, seeds=seeds).mean("seed")
    noisy = sweep(noisy_data, filters, 4, seeds=seeds).mean("seed")

    two_members = {
        "The paper's DCT": paper_filter("dct"),
        "DCT, smoothing=9": SpectralEnKF("dct", smoothing=9),
        "coif2, smoothing=1": SpectralEnKF("coif2", smoothing=1),
        "The same, shifts=4": SpectralEnKF(Wavelet("coif2", shifts=4), smoothing=1),
    }
    two = sweep(noisy_data, two_members, 2, seeds=seeds).rmse.mean("seed").to_series()
    radius, inflation = ([1], [10]) if quick else ([1, 2, 3], [1, 3, 10, 30, 100])
    letkf = sweep(noisy_data, LETKF(1), 2, seeds=seeds, radius=radius, inflation=inflation)
    two["Tuned LETKF"] = letkf.rmse.mean("seed").min().item()

    rmse = exact.rmse.to_series()
    return Outcome(
        [
            Table(
                "RMSE in cycles 11 to 20; n = 256, N = 4",
                list(filters),
                {"Exact data, as in the paper": rmse, "Noisy data": noisy.rmse.values},
            ),
            Table("The same with noisy data and N = 2", list(two.index), {"RMSE": two}),
        ],
        {
            "the free run scores 3.8 to 4.4": 3.8 < rmse["Free"] < 4.4,
            "the EnKF is worse, above 4.5": rmse["EnKF"] > 4.5,
            "DST and DCT are below 0.17": max(rmse["DST"], rmse["DCT"]) < 0.17,
            "coif2 is below 0.20": rmse["coif2"] < 0.20,
            "FFT is below 0.13": rmse["FFT"] < 0.13,
            "with N = 2 the smoothed DCT is below 0.23": two["DCT, smoothing=9"] < 0.23,
        },
        partial(
            draw_panels,
            panels={"Exact data, N = 4": exact.rmse_by_cycle, "Noisy data": noisy.rmse_by_cycle},
        ),
    )
