"""Draws the README's chart from the table on the performance page: `python bench/chart.py`."""

from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def headline_rows() -> list[list[str]]:
    """The rows of the page's first table."""
    page = (DOCS / "performance.md").read_text("utf-8")
    table = next(block for block in page.split("\n\n") if block.startswith("|"))
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in table.splitlines()[2:]]


def draw() -> None:
    rows = headline_rows()[::-1]
    ratios = [float(row[2].rstrip("×")) for row in rows]
    figure = Figure(figsize=(9, 0.8 + 0.29 * len(rows)), dpi=100, layout="constrained")
    axes = figure.subplots()
    bars = axes.barh([row[0] for row in rows], [ratio - 1 for ratio in ratios], 0.7, left=1)
    axes.bar_label(bars, [f"{row[2]}  {row[1]}" for row in rows], padding=4, fontsize=9)
    axes.set(xscale="log", xlim=(1, 20 * max(ratios)), xlabel="times faster, on one thread")
    axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.margins(y=0.01)
    axes.tick_params(axis="y", labelsize=9, length=0)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "figures" / "speed.png")


if __name__ == "__main__":
    draw()
