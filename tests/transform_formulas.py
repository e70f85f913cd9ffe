"""The transform filters as plain formulas, which share no code with the library."""

import numpy as np
from scipy import linalg


def g(c):
    return 1 / (0.5 + np.sqrt(c + 0.25))


FUNCTIONS = {
    "kalman": (lambda c: 1 / (1 + c), lambda c: 1 / np.sqrt(1 + c)),
    "half": (lambda c: 1 / (1 + c), lambda c: 1 - c / (2 * (1 + c))),
    "pi": (lambda c: g(c) ** 2, g),
}


def taper(name, distance, radius):
    r = np.asarray(distance, float) / radius
    z = np.maximum(2 * r, 1e-30)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    weight = {
        "gaspari-cohn": np.where(z <= 1, inner, np.where(z < 2, np.maximum(outer, 0), 0)),
        "box": np.ones_like(r),
        "gaussian": np.exp(-0.5 * (3.64 * r) ** 2),
        "exponential": np.exp(-3.64 * r),
    }[name]
    return np.where(r <= 1, weight, 0.0)


def flat_distance(a, b, periods=None):
    gap = np.abs(a[:, None] - b[None])
    for axis, period in enumerate(periods or ()):
        if period:
            gap[..., axis] = np.minimum(gap[..., axis] % period, -gap[..., axis] % period)
    return np.sqrt((gap**2).sum(-1))


def great_circle(a, b):
    (lat1, lon1), (lat2, lon2) = np.radians(a).T[:, :, None], np.radians(b).T[:, None]
    east = np.cos(lat2) * np.sin(lon2 - lon1)
    north = np.cos(lat1) * np.sin(lat2) - np.sin(lat1) * np.cos(lat2) * np.cos(lon2 - lon1)
    up = np.sin(lat1) * np.sin(lat2) + np.cos(lat1) * np.cos(lat2) * np.cos(lon2 - lon1)
    return 6371 * np.arctan2(np.hypot(east, north), up)


def has_real_root(c):
    eigenvalues = np.linalg.eigvals(c)
    return not ((eigenvalues.imag == 0) & (eigenvalues.real <= -0.25)).any()


def analysis(kind, x, predicted, y, cov, weight=None, errors=None):
    """Members `(N, n)` after one solve. `cov` is a matrix or a vector of variances."""
    weight = np.ones(len(y)) if weight is None else weight
    near = weight > 0
    if not near.any():
        return x
    members = len(x)

    def whiten(rows):
        rows = np.sqrt(weight[near, None] / (members - 1)) * np.atleast_2d(rows).T[near]
        if cov.ndim == 1:
            return rows / np.sqrt(cov[near, None])
        return np.linalg.solve(np.linalg.cholesky(cov[np.ix_(near, near)]), rows)

    a, s = x - x.mean(0), whiten(predicted - predicted.mean(0))
    if kind == "pi-printed":
        c = s.T @ (s - whiten(errors))
        c = c if has_real_root(c) else s.T @ s
        identity = np.eye(members)
        transform = np.linalg.inv(identity / 2 + np.real(linalg.sqrtm(c + identity / 4)))
        return x + (transform.T @ transform @ s.T @ whiten(y + errors - predicted)).T @ a
    m, t = FUNCTIONS[kind]
    u, sigma, vt = np.linalg.svd(s, full_matrices=False)
    gain = vt.T * (m(sigma**2) * sigma) @ u.T
    if errors is not None:
        return x + (gain @ whiten(y + errors - predicted)).T @ a
    shrink = vt.T * (t(sigma**2) - 1) @ (vt @ a)
    return x + (gain @ whiten(y - predicted.mean(0))).T @ a + shrink


def local_analysis(kind, x, predicted, y, cov, weights, errors=None):
    """Members `(N, layers, points)` or `(N, points)`, for `weights` `(points, p)`."""
    layered = x.reshape(len(x), -1, len(weights)).astype(float)
    columns = [
        analysis(kind, layered[..., i], predicted, y, cov, weight, errors)
        for i, weight in enumerate(weights)
    ]
    return np.stack(columns, axis=-1).reshape(x.shape)
