"""Small cycles that the tests of the library and the command share."""

import numpy as np

import fastenkf as fe


def lorenz96(cycle, count, members=10, forcing=8.0, seed=0, seen=lambda k, y: fe.FieldObs(y, 1.0)):
    """Yields each result and the truth. The truth's forcing is 8."""
    nature, model = (fe.models.Lorenz96(40, forcing=one, dt=0.05) for one in (8.0, forcing))
    rng = np.random.default_rng(seed)
    truth = nature.step(8 + rng.normal(size=(1, 40)), 300)
    ensemble = truth + rng.normal(size=(members, 40))
    for k in range(count):
        truth = nature.step(truth)
        result = cycle.analyze(model.step(ensemble), seen(k, truth[0] + rng.normal(size=40)))
        ensemble = result.ensemble
        yield result, truth[0]


def rmse(ensemble, truth):
    return float(np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)))
