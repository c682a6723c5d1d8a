"""Simulated seasons, on a year of 365 days."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

FORMULA = "y ~ x | seg(cyclic(day, 365))"
BY_LATITUDE = "y ~ x | seg(cyclic(day, 365), lat)"


def seasons(seed, count, n=1500, step=0.8, whole_days=True):
    """Return rows in `count` seasons of random lengths, of which any may span New Year."""
    rng = np.random.default_rng([seed, count])
    day, x = rng.uniform(0, 365, n), rng.normal(size=n)
    day = np.floor(day) if whole_days else day
    starts = (np.arange(count) + rng.uniform(-0.2, 0.2, count)) * 365 / count
    season = np.searchsorted(starts - starts[0], (day - rng.uniform(0, 365)) % 365, "right") - 1
    y = 1 + step * rng.permutation(count)[season] * x + rng.normal(size=n)
    return pd.DataFrame({"day": day, "x": x, "y": y, "truth": season})


def winters(seed, n=3000):
    """Return rows whose winter is longer in the north. The four parts have four slopes."""
    rng = np.random.default_rng(seed)
    day, lat, x = rng.integers(0, 365, n), rng.uniform(30, 60, n), rng.normal(size=n)
    away = np.abs((day - rng.uniform(-20, 20) + 182.5) % 365 - 182.5)
    is_north = lat >= 45
    part = 2 * is_north + (away < np.where(is_north, 85, 45))
    y = np.array([1.0, -0.5, 2.0, -1.5])[part] * x + rng.normal(size=n)
    return pd.DataFrame({"day": day, "lat": lat, "x": x, "y": y, "truth": part})


def regimes_of(result):
    return result.regimes.to_numpy()[result.labels]


def is_found(result, data):
    is_same = adjusted_rand_score(regimes_of(result), data["truth"]) > 0.85
    return is_same and result.n_regimes == data["truth"].nunique()
