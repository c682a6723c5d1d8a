"""Dependent data with one true piece, and twins with a real change. The benchmarks use them too."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from tests.simulated import draw

BY_UNIT = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
TWO_WAY = {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "year"]}}
IN_SPACE = "y ~ x + absorb(unit, year) | seg(a, b, year)"
THRESHOLD = "y ~ x + absorb(unit, year) | seg(q)"
STATIONS = "y ~ x | seg(lat, lon, day)"
MAP, SERIES = "y ~ x | seg(a, b)", "y ~ 1 | seg(t)"
AREAS = "y ~ x + offset(np.log(pop)) | seg(lat, lon)"
OUTCOMES = "y ~ x | seg(lat, lon)"


def persistent(rng, rho, *shape):
    """AR(1) series of variance 1 along the last axis; for rho = 1, random walks of about that."""
    shocks = rng.standard_normal(shape)
    if rho == 1:
        return shocks.cumsum(axis=-1) * np.sqrt(6 / shape[-1])
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1, -rho], shocks)


def state_panel(
    seed, change=0.0, where="a > 0.5", units=50, periods=30, rho=0.8, unbalanced=False, family=None
):
    """Units at (a, b), with a persistent x, threshold variable q and error.

    The slope is 0.3, and rises by `change` in the rows `where`.
    """
    rng = np.random.default_rng([seed, 21])
    unit, year = np.divmod(np.arange(units * periods), periods)
    a, b = rng.random((2, units))[:, unit]
    x, q, error = (persistent(rng, r, units, periods).ravel() for r in (0.8, 0.95, rho))
    data = pd.DataFrame({"unit": unit, "year": year, "a": a, "b": b, "x": x, "q": q})
    data["changed"] = data.eval(where)
    effects = rng.standard_normal(units)[unit] + rng.standard_normal(periods)[year]
    mean = x * (0.3 + change * data["changed"])
    if family:
        level = 0.0 if family == "binomial" else 2.0
        eta = level + mean.to_numpy() + 0.3 * effects + (1 if family == "binomial" else 0.4) * error
        data["y"] = 1.0 * draw(family, eta, rng)
    else:
        data["y"] = mean + effects + error
    if not unbalanced:
        return data
    # Units enter and leave, miss some periods, and differ in their noise.
    length = rng.integers(periods // 5, periods + 1, units)
    first = rng.integers(0, periods - length + 1)[unit]
    if not family:
        data["y"] += error * (np.exp(0.4 * rng.standard_normal(units))[unit] - 1)
    return data[(first <= year) & (year < first + length[unit]) & (rng.random(len(year)) < 0.9)]


def shocked_panel(seed, change=0.0, units=40, periods=40, rho=0.0):
    """A panel whose x, q and error each have a part by unit and a part by period, not absorbed."""
    rng = np.random.default_rng([seed, 22])
    unit, year = np.divmod(np.arange(units * periods), periods)

    def two_way(by_unit=1.0):
        common = persistent(rng, rho, periods)[year]
        own = by_unit * rng.standard_normal(units)[unit]
        return 0.5 * (own + common) + rng.standard_normal(len(unit))

    x, q, error = (two_way(0.0 if rho else 1.0) for _ in range(3))
    y = x * (0.3 + change * (q > 0)) + error
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "q": q, "y": y})


def counties(seed, change=0.0, n=3000, own=9.0, family=None):
    """Populations as skewed as the US counties'. The variance is `own` + 200,000 / population."""
    rng = np.random.default_rng([seed, 23])
    data = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
    data["pop"] = np.exp(rng.normal(10.1, 1.4, n)).round().clip(100)
    data["x"], data["z"] = rng.standard_normal((2, n))
    slope = 1 + change * (data["a"] > 0.5)
    if family:
        eta = -5 + 0.1 * (slope * data["x"] + np.sqrt(own) * rng.standard_normal(n))
        return data.assign(y=rng.binomial(data["pop"], 1 / (1 + np.exp(-eta))) / data["pop"])
    noise = np.sqrt(own + 2e5 / data["pop"]) * rng.standard_normal(n)
    return data.assign(y=slope * data["x"] + data["z"] + noise)


def series(seed, change=0.0, rho=0.6):
    """300 periods, whose level rises by 1.5 times `change` after the 130th."""
    t, rng = np.arange(300), np.random.default_rng([seed, 24])
    return pd.DataFrame({"t": t, "y": persistent(rng, rho, 300) + 1.5 * change * (t > 130)})


def field_root(points, length):
    return np.linalg.cholesky(np.exp(-cdist(points, points) / length) + 1e-10 * np.eye(len(points)))


def smooth_field(rng, points, length):
    """An exponential field of variance 1; on many points, as a sum of random waves."""
    if len(points) <= 3000:
        return field_root(points, length) @ rng.normal(size=len(points))
    waves = rng.normal(size=(2, 1500)) / np.abs(rng.normal(size=1500)) / length
    phases = rng.uniform(0, 2 * np.pi, 1500)
    parts = np.array_split(points, len(points) // 2000)
    return np.concatenate([np.cos(p @ waves + phases).sum(axis=1) for p in parts]) / np.sqrt(750)


def stations(seed, change=0.0, count=40, days=100, missing=0.0, smooth=0.0, dependence=1.0):
    """Station levels, common days, weather in space and time, and noise. The slope is 1.

    It changes in the east. A share `smooth` of the levels' variance is a field in space.
    """
    rng = np.random.default_rng(seed)
    places = rng.random((count, 2))
    root = field_root(places, 0.3)
    levels = np.sqrt(1 - smooth) * rng.normal(size=count)
    levels += np.sqrt(smooth) * root @ rng.normal(size=count)
    weather = 0.8 * root @ persistent(rng, 0.6, count, days)
    errors = levels[:, None] + persistent(rng, 0.5, 1, days) + weather
    station, day = np.divmod(np.arange(count * days), days)
    data = pd.DataFrame({"station": station, "lat": places[station, 0], "lon": places[station, 1]})
    data = data.assign(day=day, x=rng.normal(size=len(data)))
    slope = 1 + change * (data["lon"] > np.median(places[:, 1]))
    y = slope * data["x"] + dependence * errors.ravel() + 0.5 * rng.normal(size=len(data))
    return data.assign(y=y)[rng.random(len(data)) >= missing]


def areas(seed, change=0.0, n=800, mean=25.0, sd=0.4, own=0.0):
    """Counts with an exposure and a field. The slope of 0.3 and the level change in the east."""
    rng = np.random.default_rng(seed)
    points, x, exposure = rng.random((n, 2)), rng.normal(size=n), rng.lognormal(0, 0.5, n)
    eta = 0.3 * x + change * (x + 0.75) * (points[:, 1] > 0.5)
    eta += sd * smooth_field(rng, points, 0.1) + own * rng.normal(size=n)
    y = rng.poisson(0.8 * mean * exposure * np.exp(eta))
    return pd.DataFrame({"lat": points[:, 0], "lon": points[:, 1], "x": x, "pop": exposure, "y": y})


def outcomes(seed, change=0.0, n=2500, sd=1.0, level=0.0):
    """Responses of 0 or 1 with a field. The slope of 1 changes in the east."""
    rng = np.random.default_rng(seed)
    points, x = rng.random((n, 2)), rng.normal(size=n)
    eta = level + (1 + change * (points[:, 1] > 0.5)) * x + sd * smooth_field(rng, points, 0.1)
    y = (rng.logistic(size=n) < eta).astype(int)
    return pd.DataFrame({"lat": points[:, 0], "lon": points[:, 1], "x": x, "y": y})


def crossed(seed=0, firms=40, years=12):
    """Firms by years with a level for each, gaps, and responses of several kinds."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    data = pd.DataFrame({"firm": firm, "year": year, "x": rng.normal(size=len(firm))})
    by_firm = 0.5 * data["x"] + rng.normal(size=firms)[firm]
    eta, own = by_firm + 0.5 * rng.normal(size=years)[year], rng.normal(size=len(firm))
    data["y"] = eta + 0.7 * own
    data["serial"] = by_firm + persistent(rng, 0.6, firms, years).ravel() + 0.5 * own
    data["count"] = rng.poisson(np.exp(1 + 0.6 * eta + 0.3 * own))
    data["event"] = (rng.logistic(size=len(firm)) < 1.5 * by_firm).astype(int)
    return data[rng.random(len(data)) > 0.15]


def mapped(seed, change=0.0, n=2000, share=0.7):
    """A `share` of the noise is a field of range 0.15. The slope of 1 changes where a > 0.4."""
    rng = np.random.default_rng([seed, 25])
    points, x = rng.random((n, 2)), rng.normal(size=n)
    y = x * (1 + change * (points[:, 0] > 0.4)) + np.sqrt(share) * smooth_field(rng, points, 0.15)
    y += np.sqrt(1 - share) * rng.normal(size=n)
    return pd.DataFrame({"a": points[:, 0], "b": points[:, 1], "x": x, "y": y})


def stepped(seed, change=0.0, n=500, rho=0.8, nugget=0.0):
    """AR(1) errors of variance 1, or a random walk of unit steps, and a step after 40% of them."""
    rng, t = np.random.default_rng([seed, 26]), np.arange(n)
    error = rng.normal(size=n).cumsum() if rho == 1 else persistent(rng, rho, n)
    error = np.sqrt(1 - nugget) * error + np.sqrt(nugget) * rng.normal(size=n)
    return pd.DataFrame({"t": t, "y": change * (t >= 0.4 * n) + error})


def turning(seed, change=0.0, n=240):
    """A random walk of unit steps, whose drift changes after 60% of them."""
    rng, t = np.random.default_rng([seed, 27]), np.arange(n)
    return pd.DataFrame({"t": t, "y": np.cumsum(change * (t > 0.6 * n) + rng.normal(size=n))})


def dated(seed, change=0.0):
    """A year of days in which x and the error persist. The slope of 1 changes where x > 0."""
    x, error = persistent(np.random.default_rng([seed, 28]), 0.9, 2, 365)
    y = x + change * x.clip(0) + error
    return pd.DataFrame({"date": pd.date_range("2014", periods=365), "x": x, "y": y})


def cities(seed, change=0.0, days=300):
    """Five series in which x and the error persist. The slope of 1 changes in two of them."""
    x, error = persistent(np.random.default_rng([seed, 29]), 0.8, 2, 5, days).reshape(2, -1)
    city, day = np.divmod(np.arange(5 * days), days)
    data = pd.DataFrame({"city": np.array(list("abcde"))[city], "x": x})
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    return data.assign(y=x * (1 + change * (city < 2)) + error)


def staircase(seed, steps=30, rows=20, sd=2.0, rho=0.0):
    """Means that are drawn with this `sd`, in noise of variance 1."""
    rng, t = np.random.default_rng([seed, 30]), np.arange(steps * rows)
    y = sd * rng.normal(size=steps)[t // rows] + persistent(rng, rho, len(t))
    return pd.DataFrame({"t": t, "y": y})
