"""Small data, and plain NumPy counterparts of the kernels."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import segreg
from segreg.core.ranks import dense_ranks
from segreg.search.cost import chance_gain, make_cost
from segreg.search.refine.rows import index_rows

FORMULA = "y ~ x | seg(s, t)"
CLASSIC = "crim + zn + indus + chas + nox + rm + age + dis + rad + tax + ptratio + b + lstat"
fit_plain = partial(segreg.fit, correlation=None, cov_type="nonrobust")


def two_regimes(n=400, seed=0, noise=0.3):
    """y is 1 + 2x where s < 0.4, and 4 - x elsewhere. t, z, g and w play no part."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"s": rng.random(n), "t": rng.random(n), "x": rng.standard_normal(n)})
    data["z"], data["w"] = rng.uniform(1, 3, (2, n))
    data["g"] = rng.choice(["a", "b", "c"], n)
    mean = np.where(data["s"] < 0.4, 1 + 2 * data["x"], 4 - data["x"])
    return data.assign(y=mean + noise * rng.standard_normal(n))


def rss_and_rank(z):
    """Least squares of the last column on the others."""
    coefficients, _, rank, _ = np.linalg.lstsq(z[:, :-1], z[:, -1], rcond=1e-9)
    return ((z[:, -1] - z[:, :-1] @ coefficients) ** 2).sum(), rank


def moments_of(z):
    return np.r_[(z.T @ z)[np.triu_indices(z.shape[1])], len(z)]


def same_groups(one, other):
    """Tell whether two labellings group the rows alike."""
    return np.array_equal(pd.factorize(np.asarray(one))[0], pd.factorize(np.asarray(other))[0])


def engine_input(coordinates, x, y, min_size=5, variance=1.0, penalty=1.0):
    """Return the rows and the cost for y ~ 1 + x."""
    z = np.column_stack([np.ones(len(y)), x, y])
    ranks, values = dense_ranks(np.asarray(coordinates, float))
    rows = index_rows(z, ranks.T, [len(distinct) for distinct in values])
    return rows, make_cost(
        len(z), chance_gain(len(z), z.shape[1] - 1, rows.sizes), variance, penalty, min_size
    )


def box_price(rows, cost, lower, upper):
    z = rows.z[((lower <= rows.ranks) & (rows.ranks < upper)).all(axis=1)]
    if len(z) < cost.min_size:
        return np.inf
    rss, rank = rss_and_rank(z)
    return rss + cost.piece_penalty[rank]


def tiling_price(rows, cost, tiling):
    return sum(box_price(rows, cost, *box) for box in zip(tiling.lower, tiling.upper, strict=True))


def squared_errors(result, data, truth):
    """Return the fit's error against the truth, and that of OLS on the true rectangles."""
    terms = truth.formula.split("|")[0]
    oracle = pd.concat(
        segreg.fit(f"{terms} | seg(s1)", rows, max_pieces=1, min_size=len(rows)).fittedvalues
        for _, rows in data.groupby(truth.labels)
    )
    return [((fitted - truth.mean) ** 2).sum() for fitted in (result.fittedvalues, oracle)]


def field_covariance(one, other, ranges, nugget):
    """The correlation of rows at two sets of points, without the nugget itself."""
    return (1 - nugget) * np.exp(-cdist(np.divide(one, ranges), np.divide(other, ranges)))


def in_a_field(n=300, seed=0, nugget=0.3, jump=3.0):
    """The slope of x rises by `jump` at s = 0.4, and the errors are a field of range 0.2."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 2)), columns=["s", "t"]).assign(x=rng.standard_normal(n))
    points = data[["s", "t"]]
    root = np.linalg.cholesky(field_covariance(points, points, 0.2, nugget) + nugget * np.eye(n))
    return data.assign(y=data["x"] * (1 + jump * (data["s"] > 0.4)) + root @ rng.standard_normal(n))


def autoregressive(rho, seed=0, n=300):
    shocks = np.random.default_rng(seed).standard_normal(n) * (np.sqrt(1 - rho**2) or 1)
    return pd.DataFrame({"t": np.arange(n), "y": lfilter([1], [1, -rho], shocks)})


def repeated_sites(seed=0, sites=30, rows=20):
    rng, site = np.random.default_rng(seed), np.arange(sites).repeat(rows)
    (a, b), x = rng.random((2, sites))[:, site], rng.standard_normal(len(site))
    y = x + rng.standard_normal(sites)[site] + 0.5 * rng.standard_normal(len(site))
    return pd.DataFrame({"site": [f"s{k}" for k in site], "a": a, "b": b, "x": x, "y": y})


def prose(result):
    """The summary, without its line breaks."""
    return " ".join(str(result.summary()).split())


def counted(monkeypatch, owner, name):
    """Return a list that grows with each call of a function or method."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or method(*a, **k))
    return calls
