"""Data with correlated errors, drawn without any of segreg's own machinery for them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from segreg.datasets import make_piecewise

RANGE = 0.1
SHAPES = {
    "exponential": lambda d: np.exp(-d),
    "Matern 3/2": lambda d: (1 + np.sqrt(3) * d) * np.exp(-np.sqrt(3) * d),
}


def two_fields(rng, points, shape="exponential"):
    """Draw two independent fields at points of the unit square, by circulant embedding."""
    size = 1024 if len(points) < 50_000 else 4096
    lags = 2 * np.fft.fftfreq(size)
    covariance = SHAPES[shape](np.hypot(lags[:, None], lags) / RANGE)
    noise = rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
    grid = np.fft.fft2(np.sqrt(np.fft.fft2(covariance).real.clip(0)) * noise) / size
    values = grid[*(points * size / 2).astype(int).T]
    return values.real, values.imag


def spatial(seed, n=4000, pieces=6, share=0.7, shape="exponential", levels=False):
    """Return data, its truth, and the true coefficients. Half of each regressor is a field too."""
    data, truth = make_piecewise(n, n_pieces=pieces, n_regressors=0 if levels else 2, seed=seed)
    rng, points = np.random.default_rng([seed, 5]), data[["s1", "s2"]].to_numpy()
    params = truth.params * (2 if levels else 1)
    for term, field in zip(params.columns[1:], two_fields(rng, points), strict=False):
        data[term] = (data[term] + field) / np.sqrt(2)
    x = data.assign(Intercept=1.0)[params.columns].to_numpy()
    noise = np.sqrt(share) * two_fields(rng, points, shape)[0]
    noise += np.sqrt(1 - share) * rng.standard_normal(n)
    return data.assign(y=(x * params.to_numpy()[truth.labels]).sum(axis=1) + noise), truth, params


def series(seed, rho, jump=0.0, n=500):
    """Return AR(1) noise of variance 1, or for rho = 1 a random walk, with a stretch raised."""
    shocks, t = np.random.default_rng([seed, 7]).standard_normal(n), np.arange(n)
    shocks[1:] *= np.sqrt(1 - rho**2) or 1.0
    raised = (t >= 0.4 * n) & (t < 0.7 * n)
    return pd.DataFrame({"t": t, "y": lfilter([1], [1, -rho], shocks) + jump * raised})


def sites(seed, count=30, rows=20):
    """Return repeated sites, each with a level of its own, and one slope."""
    rng = np.random.default_rng([seed, 9])
    site = np.arange(count).repeat(rows)
    (a, b), x = rng.random((2, count))[:, site], rng.standard_normal(len(site))
    y = x + rng.standard_normal(count)[site] + 0.5 * rng.standard_normal(len(site))
    return pd.DataFrame({"site": site, "a": a, "b": b, "x": x, "y": y})
