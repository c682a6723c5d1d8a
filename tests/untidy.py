"""Simulated data with untidy noise, faint cuts, random slopes, and simpler causes of pieces."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tests.placebos import smooth_field

NOISES = {
    "Gaussian": lambda rng, e, x, b: e,
    "Proportional to x": lambda rng, e, x, b: e * np.abs(x),
    "Lognormal": lambda rng, e, x, b: np.exp(1.2 * e) / 2,
    "t(2)": lambda rng, e, x, b: 0.6 * rng.standard_t(2, len(e)),
    "A loud strip": lambda rng, e, x, b: e * np.where(b > 0.8, 4, 0.8),
    "One -999 in y": lambda rng, e, x, b: e,
    "One -999 in x": lambda rng, e, x, b: e,
}


def untidy(seed, change=0.0, noise="Gaussian", model="plain", n=1500):
    """Return a formula and rows whose slope rises by `change` where a > 0.4."""
    rng = np.random.default_rng([34, seed])
    (a, b), (x, e), unit = (
        rng.random((2, n)),
        rng.normal(size=(2, n)),
        rng.integers(n // 10, size=n),
    )
    y = x * (1 + change * (a > 0.4)) + NOISES[noise](rng, e, x, b)
    if model == "absorbed":
        y += 2 * rng.normal(size=n)[unit]
    elif model == "field":
        y += smooth_field(rng, np.c_[a, b], 0.2)
    data = pd.DataFrame({"a": a, "b": b, "unit": unit, "x": x, "y": y})
    if "-999" in noise:
        data.loc[7, noise[-1]] = -999
    return f"y ~ x{' + absorb(unit)' * (model == 'absorbed')} | seg(a, b)", data


def beside_a_loud_stretch(seed, change=1.0):
    t, sd = np.arange(300), np.repeat([0.1, 0.1, 5], 100)
    return {"t": t, "y": np.random.default_rng([35, seed]).normal(change * (t >= 100), sd)}


def loud_series(seed, change, part, n=500):
    """Return a persistent series with a step. Some `part` of its errors is louder at the end."""
    rng, t = np.random.default_rng([40, seed]), np.arange(n)
    (shocks, own), loud = rng.normal(size=(2, n)), np.where(t > 0.75 * n, 4, 1)
    field = lfilter([0.44], [1, -0.9], shocks * (loud if part == "shocks" else 1))
    error = field + 0.6 * own * (loud if part == "own noise" else 1)
    error *= loud if part == "whole" else 1
    return {"t": t, "y": change * (t >= 0.4 * n) + error}


def pulse(seed, width, height):
    t = np.arange(200)
    noise = np.random.default_rng([36, seed]).normal(size=200)
    return {"t": t, "y": noise + height * ((t >= 80) & (t < 80 + width))}


def faint(seed, change, strips=2, n=600):
    """Return rows whose slope is 1 and 1 + `change` in turn, with their true `mean`."""
    rng = np.random.default_rng([37, seed])
    (a, b), (x, e) = rng.random((2, n)), rng.normal(size=(2, n))
    mean = x * (1 + change * ((a * strips).astype(int) % 2))
    return pd.DataFrame({"a": a, "b": b, "x": x, "mean": mean, "y": mean + e})


def covered(result, data):
    """Tell which 95% intervals hold the best linear fit to the true mean in their piece."""
    pieces = data.assign(one=1.0).groupby(result.labels)
    truth = np.concatenate([np.linalg.lstsq(p[["one", "x"]], p["mean"])[0] for _, p in pieces])
    limits = result.conf_int()
    return ((limits["lower"] <= truth) & (truth <= limits["upper"])).tolist()


def random_slopes(seed, units=30, rows=10, sd=0.5):
    """Return rows whose units each have an intercept about 0 and a slope about 1."""
    rng, n = np.random.default_rng([38, seed]), units * rows
    unit, (x, e), own = np.arange(n) // rows, rng.normal(size=(2, n)), rng.normal(size=(2, units))
    y = own[0, unit] + x * (1 + sd * own[1, unit]) + e
    return pd.DataFrame({"unit": unit, "a": rng.random(n), "x": x, "y": y})


def with_cause(seed, cause, size, n=1500):
    """Return rows with a curve in x, a slope that changes gradually, a step in it, or a trend."""
    rng = np.random.default_rng([39, seed])
    (a, b), (x, e) = rng.random((2, n)), rng.normal(size=(2, n))
    if cause in ("curve", "step along x"):
        x = 3 * (b - 0.5) + 0.5 * x
    effects = {
        "curve": x**2,
        "gradual": x * a,
        "step": x * (a > 0.45),
        "step along x": x * (b > 0.5),
        "trend": a,
    }
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": x + size * effects[cause] + e})
