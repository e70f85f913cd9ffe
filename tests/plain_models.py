"""The toy models in plain NumPy: the oracle of the tests and the baseline of the benchmarks."""

import numpy as np


def lorenz96(x, steps, forcing=8.0, dt=0.01):
    def rate(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing

    for _ in range(steps):
        k1 = rate(x)
        k2 = rate(x + dt / 2 * k1)
        k3 = rate(x + dt / 2 * k2)
        k4 = rate(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x


def shallow_water(states, steps, dx=150e3, dt=1.0, gravity=9.8):
    def flux(h, along, across):
        speed = along / h
        return along, speed * along + gravity / 2 * h * h, speed * across

    def outflow(cells, low, high):
        faces = [
            0.5 * (q[low] + q[high]) - dt / (2 * dx) * (f[high] - f[low])
            for q, f in zip(cells, flux(*cells), strict=True)
        ]
        return [f[high] - f[low] for f in flux(*faces)]

    padded = np.pad(states, [(0, 0)] * (states.ndim - 2) + [(1, 1)] * 2)
    h, hu, hv = fields = np.moveaxis(padded, -3, 0)
    rows, columns, inner = np.s_[..., 1:-1, :], np.s_[..., 1:-1], np.s_[..., 1:-1, 1:-1]
    for _ in range(steps):
        fields[..., 0], fields[..., -1] = fields[..., 1], fields[..., -2]
        fields[..., 0, :], fields[..., -1, :] = fields[..., 1, :], fields[..., -2, :]
        hu[..., [0, -1]] *= -1
        hv[..., [0, -1], :] *= -1
        x = outflow((h[rows], hu[rows], hv[rows]), np.s_[..., :-1], np.s_[..., 1:])
        y = outflow((h[columns], hv[columns], hu[columns]), np.s_[..., :-1, :], np.s_[..., 1:, :])
        h[inner] -= dt / dx * (x[0] + y[0])
        hu[inner] -= dt / dx * (x[1] + y[2])
        hv[inner] -= dt / dx * (x[2] + y[1])
    return padded[inner]


def burgers(u, steps, dx, viscosity, dt):
    mu, earlier = viscosity * dt / dx**2, None
    for _ in range(steps):
        left, right = np.roll(u, 1, -1), np.roll(u, -1, -1)
        advection = (right + u + left) / 3 * (right - left) / (2 * dx)
        if earlier is None:
            later = u - dt * advection + mu * (right - 2 * u + left)
        else:
            later = earlier - 2 * dt * advection + 2 * mu * (right - earlier + left)
            later /= 1 + 2 * mu
        earlier, u = u, later
    return u
