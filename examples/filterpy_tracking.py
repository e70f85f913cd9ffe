"""Track a body from noisy positions: a filterpy program with one import changed."""

import numpy as np
from filterpy.common import Q_discrete_white_noise

from fastenkf.compat.filterpy import EnsembleKalmanFilter  # instead of filterpy.kalman

np.random.seed(0)  # noqa: NPY002  (as in filterpy, the draws come from the global generator)
dt, velocity = 0.1, 2.0
positions = velocity * dt * np.arange(1, 201) + np.random.default_rng(1).normal(0, 0.5, 200)

f = EnsembleKalmanFilter(
    x=np.zeros(2),
    P=10 * np.eye(2),
    dim_z=1,
    dt=dt,
    N=40,
    hx=lambda x: x[:1],
    fx=lambda x, dt: np.array([x[0] + dt * x[1], x[1]]),
)
f.R *= 0.5**2
f.Q = Q_discrete_white_noise(2, dt, var=0.001)

for position in positions:
    f.predict()
    f.update([position])

print(f"velocity {f.x[1]:.2f} ± {np.sqrt(f.P[1, 1]):.2f}, truly {velocity}")
