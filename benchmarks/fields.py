"""Data with correlated errors, drawn without any of segreg's own machinery for them."""

import numpy as np

from segreg.datasets import make_piecewise

RANGE = 0.1


def two_fields(rng, points):
    """Draw two independent fields at points of the unit square, by circulant embedding."""
    size = 1024 if len(points) < 50_000 else 4096
    lags = 2 * np.fft.fftfreq(size)
    covariance = np.exp(-np.hypot(lags[:, None], lags) / RANGE)
    noise = rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size))
    grid = np.fft.fft2(np.sqrt(np.fft.fft2(covariance).real.clip(0)) * noise) / size
    values = grid[*(points * size / 2).astype(int).T]
    return values.real, values.imag


def spatial(seed, n=4000, pieces=6, share=0.7):
    """Return data, its truth, and the true coefficients. Half of each regressor is a field too."""
    data, truth = make_piecewise(n, n_pieces=pieces, n_regressors=2, seed=seed)
    rng, points = np.random.default_rng([seed, 5]), data[["s1", "s2"]].to_numpy()
    params = truth.params
    for term, field in zip(params.columns[1:], two_fields(rng, points), strict=False):
        data[term] = (data[term] + field) / np.sqrt(2)
    x = data.assign(Intercept=1.0)[params.columns].to_numpy()
    noise = np.sqrt(share) * two_fields(rng, points)[0]
    noise += np.sqrt(1 - share) * rng.standard_normal(n)
    return data.assign(y=(x * params.to_numpy()[truth.labels]).sum(axis=1) + noise), truth, params
