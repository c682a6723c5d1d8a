"""Panels, counts and bent lines with a known truth. The benchmarks use them too."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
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


MIXES = {
    "absorb, poisson": {"family": "poisson"},
    "absorb, quasipoisson": {"family": "quasipoisson"},
    "absorb, binomial": {"family": "binomial"},
    "absorb, gamma": {"family": "gamma"},
    "absorb, huber": {"loss": "huber"},
    "absorb, correlation": {"correlation": "field(year, by=unit)"},
    "absorb, continuous": {"continuous": True},
    "absorb, continuous, poisson": {"continuous": True, "family": "poisson"},
    "absorb, continuous, huber": {"continuous": True, "loss": "huber"},
    "absorb, continuous, correlation": {"continuous": True, "correlation": "field(year, by=unit)"},
    "continuous, huber": {"continuous": True, "loss": "huber"},
    "correlation, cluster": {
        "correlation": "field(year, by=unit)",
        "cov_type": "cluster",
        "cov_kwds": {"groups": "unit"},
    },
}


def mixed_panel(name, seed=0, change=0.0, units=50, periods=30):
    """Return a formula and a panel for one of `MIXES`, with a tenth of its rows missing.

    The slope is 0.3. It rises by `change` in the second half of the periods.
    """
    options, rng = MIXES[name], np.random.default_rng([seed, 16])
    unit, year = np.divmod(np.arange(units * periods), periods)

    def persistent():
        shocks = rng.standard_normal((units, periods + 20))
        return lfilter([0.6], [1, -0.8], shocks)[:, 20:].ravel()

    effect = 0.5 * rng.standard_normal(units)[unit] if "absorb" in name else np.zeros(len(unit))
    data = pd.DataFrame({"unit": unit, "year": year, "lat": rng.random(units)[unit]})
    if options.get("continuous"):
        data["x"] = 4 * (year + rng.random(len(unit))) / periods - 2
        eta = effect + 0.3 * data["x"] + change * data["x"].clip(0)
        formula = "y ~ x + absorb(unit) | seg(x)" if "absorb" in name else "y ~ x | seg(x)"
    else:
        data["x"] = effect + persistent()
        eta = effect + data["x"] * (0.3 + change * (year >= periods / 2))
        formula = "y ~ x | seg(lat, year)"
        if "absorb" in name:
            eta += 0.3 * rng.standard_normal(periods)[year]
            formula = "y ~ x + absorb(unit, year) | seg(lat, year)"
    if family := options.get("family"):
        y = draw(family, eta.to_numpy() + (0 if family == "binomial" else 1), rng)
    elif "correlation" in options:
        y = eta + persistent()
    else:
        y = eta + (rng.standard_t(2, len(eta)) if "loss" in options else rng.normal(size=len(eta)))
    return formula, data.assign(y=1.0 * y)[rng.random(len(unit)) < 0.9]
