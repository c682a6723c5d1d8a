"""Weights belong to a row's own variance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import segreg
from tests.helpers import field_covariance


def unequal():
    i = np.arange(48)
    u, v, x = i // 6, i % 4, np.cos(i * 1.7)
    w = np.array([1, 1, 2, 5, 20, 50.0])[(i * 5 + u) % 6]
    y = np.array([3, -2, 1, -4, 2, 5, -1, -3])[u] + x + np.sin(i * i * 0.9) * 1.4 / np.sqrt(w)
    crossed = y + np.array([1, -1, 2, 0])[v]
    return pd.DataFrame({"i": i, "u": u, "v": v, "w": w, "x": x, "y": y, "crossed": crossed})


@pytest.mark.parametrize("unit", [1, 1e6])
@pytest.mark.parametrize(
    ("response", "terms", "table", "variances"),
    [
        # R: m <- lmer(y ~ x + (1 | u), weights = w); coef(summary(m)); VarCorr(m)
        ("y", "group(u)", [0.122515, 1.160733, 1.099506, 0.063992], [9.656454, 0.939679]),
        (  # lmer(crossed ~ x + (1 | u) + (1 | v), weights = w)
            "crossed",
            "group(u) + group(v)",
            [0.620940, 1.157647, 1.274928, 0.067490],
            [9.641409, 1.672735, 1.015515],
        ),
    ],
)
def test_groups_with_weights_are_lmers(unit, response, terms, table, variances):
    data = unequal()
    options = {"weights": unit * data["w"], "max_pieces": 1, "cov_type": "nonrobust"}
    result = segreg.fit(f"{response} ~ x | seg(i)", data, correlation=terms, **options)
    assert_allclose([*result.params.loc[0], *result.bse.loc[0]], table, rtol=3e-3)
    found = result.correlation.shares * result.correlation.variance
    found["nugget"] *= data["w"].mean()
    assert_allclose(found, variances, rtol=0.01)


def on_a_map(places, seed=0, n=60, jump=0.0):
    rng = np.random.default_rng(seed)
    points, at = rng.random((places, 2)), np.arange(n) % places
    field = np.linalg.cholesky(field_covariance(points, points, 0.2, 0)) @ rng.normal(size=places)
    data = pd.DataFrame(points[at], columns=["a", "b"])
    data["x"], data["w"] = rng.normal(size=n), rng.lognormal(0, 1.2, n)
    noise = field[at] + 0.7 * rng.normal(size=n) / np.sqrt(data["w"])
    return data.assign(y=data["x"] * (1 + jump * (data["a"] > 0.5)) + noise)


@pytest.mark.parametrize(("places", "terms"), [(15, "field(a, b)"), (30, "field(a, b) + nugget")])
def test_a_field_with_weights_is_the_dense_gls_and_its_kriging(places, terms, tmp_path):
    data = on_a_map(places, n=30)
    options = {"weights": "w", "max_pieces": 1, "cov_type": "nonrobust"}
    segreg.fit("y ~ x | seg(a)", data, correlation=terms, **options).save(tmp_path / "m", data=True)
    result, new = segreg.load(tmp_path / "m"), on_a_map(5, 1, 5)
    errors = result.correlation
    own = errors.nugget * errors.variance * data["w"].mean()

    def field(one, other):
        points = (rows[["a", "b"]] for rows in (one, other))
        return errors.variance * field_covariance(*points, errors.ranges.to_numpy(), errors.nugget)

    v = field(data, data) + np.diag(own / data["w"])
    x, at = (np.c_[np.ones(len(rows)), rows["x"]] for rows in (data, new))
    covariance = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    beta = covariance @ x.T @ np.linalg.solve(v, data["y"])
    assert_allclose(result.params.loc[0], beta, rtol=1e-5)
    assert_allclose(result.cov_params(), covariance, rtol=1e-5)
    for kriged in (True, False):
        weights = kriged * np.linalg.solve(v, field(data, new)).T
        left = at - weights @ x
        variance = field(new, new).diagonal() + own + (left @ covariance * left).sum(axis=1)
        variance -= (weights * field(new, data)).sum(axis=1)
        found = result.predict(new, interval="prediction", field=kriged)
        assert_allclose(found["fit"], at @ beta + weights @ (data["y"] - x @ beta), atol=1e-5)
        half = stats.t.ppf(0.975, result.df_resid) * np.sqrt(variance)
        assert_allclose(found["upper"] - found["fit"], half, rtol=1e-4)


@pytest.mark.parametrize("jump", [0, 1])
def test_the_default_finds_the_pieces_of_a_weighted_map(jump):
    maps = [on_a_map(300, seed, 300, jump) for seed in range(4)]
    fits = [segreg.fit("y ~ x | seg(a, b)", data, weights="w") for data in maps]
    assert [result.n_pieces for result in fits] == [1 + jump] * 4
    assert fits[0].correlation.formula == "field(a, b) + nugget"
