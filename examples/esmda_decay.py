"""Fit a decay curve by ES-MDA: an iterative_ensemble_smoother program with one import changed."""

import numpy as np

from fastenkf.compat.esmda import ESMDA  # instead of iterative_ensemble_smoother

rng = np.random.default_rng(0)
times, truth, std = np.linspace(0, 4, 30), np.array([3.0, 0.7]), 0.05


def model(X):
    """From (amplitude, rate) of each member, `(2, members)`, to its curve, `(30, members)`."""
    return X[0] * np.exp(-np.outer(times, X[1]))


observations = model(truth[:, None])[:, 0] + rng.normal(0, std, len(times))
X = rng.normal([[2.0], [1.0]], [[1.0], [0.2]], (2, 100))

smoother = ESMDA(np.full(len(times), std**2), observations, alpha=8, seed=1)
for _ in range(smoother.num_assimilations()):
    smoother.prepare_assimilation(Y=model(X))
    X = smoother.assimilate_batch(X=X)

for name, members, true in zip(["amplitude", "rate"], X, truth, strict=True):
    print(f"{name} {members.mean():.2f} ± {members.std(ddof=1):.2f}, truly {true}")
