"""Draws the README's chart from the table on the performance page: `python bench/chart.py`."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
# How the rows of the chart begin. The weak cases of each kind are among them.
CASES = (
    "LETKF, local, 192×192, N = 20",
    "LETKF, local, 192×192, N = 100",
    "LETKF, single precision, 192×192, N = 40",
    "LETKF, 31×29",
    "ETKF, 100 × 100,000, 5,000",
    "Spectral, dct, 32 × 512×512",
    "Spectral, fft, 32 × 512×512",
    "Spectral, coif2, 32 × 512×512",
    "Spectral, dct, 8 × 721×1440",
    "Spectral, dct, 8 × 256×256 with a gap",
    "Spectral, dct, 20 × 50 layers",
    "Spectral, dct, 20 × 64×64",
    "Registration, 256×256 FMI",
    "Analysis per cycle in DAPPER's LETKF, 1,000",
    "Analysis per cycle in DAPPER's LETKF, 40 ",
    "NEDAS's ETKF",
    "AdaptiveESMDA, 19,600",
    "ES-MDA, 200,000",
)


def headline_rows() -> list[list[str]]:
    lines = (DOCS / "performance.md").read_text("utf-8").splitlines()
    found = [next(line for line in lines if line.startswith(f"| {case}")) for case in CASES]
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in found]


def draw() -> None:
    rows = headline_rows()[::-1]
    ratios = [float(row[2].rstrip("×")) for row in rows]
    figure = Figure(figsize=(10, 0.8 + 0.29 * len(rows)), dpi=100, layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([row[0] for row in rows], [ratio - 1 for ratio in ratios], 0.7, left=1)
    axes.bar_label(bars, [f"{row[2]}  {row[1]}" for row in rows], padding=4, fontsize=9)
    axes.set(xscale="log", xlim=(1, 60 * max(ratios)), xlabel="times faster, on one thread")
    axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.margins(y=0.01)
    axes.tick_params(axis="y", labelsize=9, length=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "speed.png")


if __name__ == "__main__":
    draw()
