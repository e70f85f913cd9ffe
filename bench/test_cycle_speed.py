"""What it costs that a cycle tunes itself."""

import numpy as np
import pytest
from sizes import sized

import fastenkf as fe


@pytest.mark.parametrize(
    ("network", "step", "alpha"),
    [("every second point", 2, 1.0), ("every point", 1, 1.0), ("every sixth point", 6, 1.5)],
)
def test_a_self_tuning_cycle_against_the_settings_that_it_finds(compare, network, step, alpha):
    shape, rng = sized((192, 192), (12, 12)), np.random.default_rng(0)
    runs = fe.random_field(shape, 41, alpha=alpha, rng=rng)
    image = np.full(shape, np.nan)
    image[::step, ::step] = (runs[0] + rng.standard_normal(shape))[::step, ::step]
    forecast, seen = runs[1:], fe.FieldObs(image, 1.0)
    cycle = fe.Assimilation(fe.LETKF("auto"))
    for _ in range(sized(12, 1)):
        cycle.analyze(forecast, seen)

    def fixed():
        last = cycle._memory.records[-1]  # `history` would add its own time
        fe.analyze(forecast, seen, fe.LETKF(last.radius), inflation=last.inflation)

    compare(
        f"A self-tuning cycle, 192×192, N = 40, {network} observed",
        lambda: cycle.analyze(forecast, seen), fixed, "its last settings, fixed", "0.75×",
    )  # fmt: skip
