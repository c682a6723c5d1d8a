"""Panels, counts and bent lines with a known truth. The benchmarks use them too."""

import numpy as np
import pandas as pd
from scipy.special import expit

from segreg.datasets import make_piecewise


def panel(seed=0, units=200, periods=20, boxes=5, two_way=False, noise=1.0):
    """Units at fixed places, whose effects go with x. The slope of x is constant in boxes."""
    rng = np.random.default_rng([seed, 13])
    unit, year = np.divmod(np.arange(units * periods), periods)
    places = rng.random((units, 2))
    points = np.c_[places[unit], (year + 0.5) / periods]
    box, corners = np.zeros(len(unit), int), [np.array([[0.0] * 3, [1.0] * 3])]
    for new in range(1, boxes):
        old = int(np.argmax([np.prod(high - low) for low, high in corners]))
        low, high = corners[old]
        axis = rng.choice(np.flatnonzero(high - low > 0.45))
        at = low[axis] + (high - low)[axis] * rng.uniform(0.35, 0.65)
        box[(box == old) & (points[:, axis] >= at)] = new
        corners.append(corners[old].copy())
        corners[old][1, axis] = corners[new][0, axis] = at
    effect, trend = 2 * rng.standard_normal(units), two_way * rng.standard_normal(periods)
    x = 0.5 * effect[unit] + 0.5 * trend[year] + rng.standard_normal(len(unit))
    mean = effect[unit] + trend[year] + x * (0.6 * rng.permutation(boxes) - 1)[box]
    data = pd.DataFrame(
        {"unit": unit, "year": year, "lat": points[:, 0], "lon": points[:, 1], "x": x}
    )
    return data.assign(box=box, y=mean + noise * rng.standard_normal(len(unit)))


def draw(family, eta, rng):
    if family == "binomial":
        return rng.random(len(eta)) < expit(eta)
    if family == "gamma":
        return rng.gamma(3, np.exp(eta) / 3)
    # Quasi-Poisson counts have three times Poisson's variance.
    mean = rng.gamma(np.exp(eta) / 2, 2) if family == "quasipoisson" else np.exp(eta)
    return rng.poisson(mean)


def in_family(family, seed=0, n=8000, n_pieces=6, level=0.0, spread=None):
    """Return rows with the true `eta` and `box`, and the formula."""
    data, truth = make_piecewise(n, n_pieces=n_pieces, n_regressors=2, seed=seed)
    spread = spread or (1.0 if family == "binomial" else 0.5)
    eta = level + spread * truth.mean.to_numpy()
    y = draw(family, eta, np.random.default_rng([seed, 14])).astype(float)
    return data.assign(y=y, eta=eta, box=truth.labels), truth.formula


def bent(seed=0, n=200, knots=(0.3, 0.65), slopes=(1.0, -2.0, 1.5), noise=0.08):
    rng = np.random.default_rng([seed, 15])
    x = rng.random(n)
    mean = slopes[0] * x + np.maximum(x[:, None] - np.array(knots), 0) @ np.diff(slopes)
    return pd.DataFrame({"x": x, "mean": mean, "y": mean + noise * rng.standard_normal(n)})
