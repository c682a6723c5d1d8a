"""Sums of fields and groups, against R, dense algebra and placebos."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats

import segreg
from segreg import SegregError
from segreg.core.sparse import cholesky
from segreg.covariance.optimiser import Optimiser
from segreg.covariance.reml import REPORT_ACCURACY
from tests.helpers import field_covariance, fit_plain, prose
from tests.placebos import STATIONS, crossed, persistent, state_panel, stations


def numbers(result):
    """The coefficients with their errors, and the terms' standard deviations."""
    errors = result.correlation
    return np.r_[
        np.c_[result.params.loc[0], result.bse.loc[0]].ravel(),
        np.sqrt(errors.shares * errors.variance),
    ]


@pytest.mark.parametrize("sample", [None, 150])
def test_crossed_groups_are_lmer(monkeypatch, sample):
    # lmer(y ~ x + (1 | firm) + (1 | year), d)
    for name, effort in REPORT_ACCURACY.items() if sample else ():
        monkeypatch.setitem(REPORT_ACCURACY, name, effort._replace(rows=sample))
    text = "group(firm) + group(year)"
    result = segreg.fit("y ~ x | seg(year)", crossed(), correlation=text)
    expected = [0.081081, 0.20228, 0.567567, 0.033393, 0.949352, 0.456799, 0.630132]
    assert_allclose(numbers(result), expected, 1e-3)
    assert result.correlation.shares.index.tolist() == ["group(firm)", "group(year)", "nugget"]
    assert result.sigma**2 == pytest.approx(result.correlation.variance)
    assert result.correlation.formula == text


def test_a_group_beside_a_field_is_lme():
    # lme(serial ~ x, d, ~1 | firm, correlation = corExp(form = ~year | firm, nugget = TRUE))
    text = "group(firm) + field(year, by=firm)"
    result = segreg.fit("serial ~ x | seg(year)", crossed(), correlation=text)
    within = 1.029857 * np.sqrt([1 - 0.4290982, 0.4290982])
    expected = [0.06334371, 0.1738358, 0.54800631, 0.0457802, 0.982831, *within]
    assert_allclose(numbers(result), expected, 2e-3)
    assert result.correlation.ranges["year"] == pytest.approx(2.3737733, 2e-3)


def covariance_of(result, one, other, typical):
    """That of `SUM`'s terms between two sets of rows: the finest, and the others together."""
    errors, field = result.correlation, result._model.field
    variances = errors.shares * errors.variance

    def fades(term):
        own = next(t for t in field.theta.terms if t.text == term)
        columns = list(own.columns)
        points = (rows[columns].to_numpy(float) for rows in (one, other))
        return variances[term] * field_covariance(*points, field.ranges(own), 0.0)

    same = np.equal.outer(one["station"].to_numpy(), other["station"].to_numpy())
    coarser = fades("field(lat, lon)") + fades("field(day)") + variances["group(station)"] * same
    return fades("field(lat, lon, day)"), typical**2 * coarser


SUM = "field(lat, lon) + group(station) + field(day) + field(lat, lon, day)"


@pytest.mark.parametrize("absorbed", ["", " + absorb(a, b)"])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_sum_is_gls_and_its_predictions_are_universal_kriging(monkeypatch, absorbed, is_sparse):
    monkeypatch.setattr("segreg.covariance.kriging.NEIGHBOURS", 100)
    if is_sparse:
        monkeypatch.setattr("segreg.core.sparse.ALWAYS_DENSE", 0)
        monkeypatch.setattr("segreg.core.sparse.NEVER_DENSE", 0)
    rng, every = np.random.default_rng(0), stations(3, 0.0, 9, 9, smooth=0.6)
    every = every.assign(w=rng.uniform(0.5, 2, 81), a=np.arange(81) % 4, b=np.arange(81) % 5)
    is_new = (every["station"] == 8) | (every["day"] == 4) | (rng.random(81) < 0.1)
    data, new = every[~is_new], every[is_new]
    formula = f"y ~ x{absorbed} | seg(day)"
    result = segreg.fit(formula, data, correlation=SUM, weights="w", max_pieces=1)

    def design(rows):
        levels = [np.eye(4)[rows["a"]], np.eye(5)[rows["b"]][:, 1:]]
        return np.column_stack([rows["x"], *(levels if absorbed else [np.ones(len(rows))])])

    spread, nugget = data["w"].to_numpy() ** -0.5, result.correlation.nugget * result.sigma**2
    finest, coarser = covariance_of(result, data, data, spread.mean())
    v = (finest + nugget * np.eye(len(data))) * np.outer(spread, spread) + coarser
    x, y = design(data), data["y"].to_numpy()
    covariance = np.linalg.inv(x.T @ linalg.solve(v, x))
    beta = covariance @ x.T @ linalg.solve(v, y)
    assert_allclose(
        [result.params["x"][0], result.bse["x"][0] ** 2], [beta[0], covariance[0, 0]], 1e-4
    )
    scale = result.df_resid / len(y)
    assert result.llf == pytest.approx(
        stats.multivariate_normal.logpdf(y, x @ beta, v * scale), 1e-5
    )

    finest, coarser = covariance_of(result, new, data, spread.mean())
    across = finest * spread.mean() * spread + coarser
    finest, coarser = covariance_of(result, new, new, spread.mean())
    weights = linalg.solve(v, across.T).T
    left = design(new) - weights @ x
    variance = (finest * spread.mean() ** 2 + coarser).diagonal() + nugget
    variance += (left @ covariance * left).sum(axis=1) - (weights * across).sum(axis=1)
    found = result.predict(new, interval="prediction", guard=False)
    assert_allclose(found["fit"], design(new) @ beta + weights @ (y - x @ beta), atol=1e-4)
    half = stats.t.ppf(0.975, result.df_resid) * np.sqrt(variance)
    assert_allclose(found["upper"] - found["fit"], half, 1e-4)

    errors = result._training.residuals.working_fit.errors
    q = np.linalg.inv(v) * result.sigma**2
    if absorbed:
        d = x[:, 1:]
        q -= q @ d @ np.linalg.inv(d.T @ q @ d) @ d.T @ q
    root, rows = errors.whiten(np.eye(len(y))), rng.permutation(len(y))[:30]
    tolerance = {"atol": 1e-5 * q.max()}
    assert_allclose(root.T @ root, q, **tolerance)
    assert_allclose(errors.whiten_transposed(np.eye(len(y))), root.T, **tolerance)
    assert_allclose(errors.diagonal(), q.diagonal(), **tolerance)
    part = q[np.ix_(rows, rows)]
    half = np.tril(part) - np.diag(part.diagonal()) / 2
    assert_allclose(errors.running(rows, np.eye(30)), half, **tolerance)


@given(st.integers(0, 10**6), st.booleans())
def test_a_sparse_factor_is_the_dense_one(seed, has_full_row):
    rng, size = np.random.default_rng(seed), 520
    links = sparse.random(size, size, 0.002, random_state=seed, format="lil")
    links[7] = rng.random(size) * has_full_row / 100
    matrix = sparse.csr_array(links + links.T + 9 * sparse.identity(size))
    factor, values = cholesky(matrix), rng.normal(size=(size, 2))
    assert factor.order is not None
    assert_allclose(matrix @ factor.solve(values), values, atol=1e-9)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_the_descent_ends_at_a_bound_that_hides_the_minimum():
    def valley(point):
        return 5 * (point[1] - point[0] ** 2) ** 2 + (point[0] - 1) ** 2 + np.exp(point[2])

    bounds = np.array([[-3, 0.5], [-3, 3], [-2, 2]])
    descent = Optimiser(bounds, np.array([0, 0, 1]))
    found = descent.minimise(valley, np.array([-2.0, 1, 1]), 1e-9, np.ones(3, bool))
    assert_allclose(found.point, [0.5, 0.25, -2], atol=1e-3)


@pytest.mark.parametrize("design", [{}, {"missing": 0.3}, {"count": 120, "days": 4}])
def test_stations_have_the_pieces_that_are_there(design):
    design = {"count": 20, "days": 30} | design
    placebo, twin = (
        fit_plain(STATIONS, stations(1, change, **design), correlation="auto")
        for change in (0.0, 0.6)
    )
    assert placebo.n_pieces == 1 < 3 < fit_plain(STATIONS, stations(1, **design)).n_pieces
    assert twin.cuts()["coordinate"].tolist() == ["lon"]
    assert_allclose(twin.params["x"], [1, 1.6], atol=0.15)
    assert twin.structure_test().pvalue < 0.01 < placebo.structure_test().pvalue


def test_auto_names_its_terms_and_they_give_the_same_fit():
    data = stations(0, 0.0, 25, 60)
    data = data[(data["station"] > 5) | (data["day"] > 20)]  # Some stations open late.
    data = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["day"], "D"))
    result = segreg.fit(STATIONS, data, correlation="auto")
    errors = result.correlation
    assert errors.formula == "field(lat, lon, day) + group(lat, lon) + field(day)"
    assert_allclose(errors.shares, np.array([0.64, 1, 1, 0.25]) / 2.89, atol=0.12)
    assert errors.ranges["day"] == pytest.approx(-1 / np.log(0.6), abs=0.7)
    assert f'"auto" chose correlation="{errors.formula}"' in prose(result)
    assert "a random effect for each (lat, lon)" in prose(result)
    again = segreg.fit(STATIONS, data, correlation=errors.formula)
    assert_allclose(numbers(again), numbers(result), 0.03, 0.01)
    shuffled = segreg.fit(STATIONS, data.sample(frac=1, random_state=0), correlation="auto")
    assert_allclose(numbers(shuffled), numbers(result), 1e-3)


def test_auto_finds_smooth_levels_on_a_grid():
    rng, steps = np.random.default_rng(0), np.arange(10.0)
    levels = 2 * np.sin(steps[:, None] / 3) * np.cos(steps / 3)
    values = levels[..., None] + rng.normal(size=(10, 10, 12)) + rng.normal(size=12)
    axes = {"lat": steps, "lon": steps, "time": pd.date_range("2000", periods=12, freq="MS")}
    grid = xr.DataArray(values, axes, name="v").to_dataset()
    result = segreg.fit("v ~ 1 | seg(lat, lon, time)", grid, correlation="auto")
    assert (result.n_pieces, result.correlation.formula) == (1, "field(lat, lon) + group(time)")
    later = result.predict(grid.isel(time=[0]).assign_coords(time=[pd.Timestamp("2030")]))
    assert np.corrcoef(later.to_numpy().ravel(), levels.ravel())[0, 1] > 0.97


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + absorb(unit, year) | seg(q)", "field(year, by=unit)"),
        ("y ~ x + absorb(year, unit) | seg(year)", "field(year, by=unit)"),
        ("y ~ x + absorb(unit) | seg(year)", "field(year, by=unit) + group(year)"),
    ],
)
def test_auto_follows_absorbed_units_through_time(formula, expected):
    result = segreg.fit(formula, state_panel(0, units=30, periods=15), correlation="auto")
    assert (result.n_pieces, result.correlation.formula) == (1, expected)


def test_auto_is_the_plain_fit_on_independent_stations():
    data = stations(0, 0.6, 20, 30, dependence=0)
    result = segreg.fit(STATIONS, data, correlation="auto")
    assert result.correlation is None
    pd.testing.assert_frame_equal(result.bse, segreg.fit(STATIONS, data).bse)


def test_a_slow_drift_of_each_station_is_no_piece():
    data, rng = stations(2, 0.0, 12, 150), np.random.default_rng(2)
    data["y"] += 0.6 * persistent(rng, 0.985, 12, 150).ravel() - data["x"]
    result = segreg.fit("y ~ 1 | seg(lat, lon, day)", data, correlation="auto")
    assert result.n_pieces == 1


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 2.0]))
def test_the_search_never_ends_worse_than_one_piece(seed, step):
    """With no term for the common days, false pieces in time hide the field in space."""
    data = stations(seed, 0.0, 10, 50).eval("y = y - x + @step * (day >= 25)")
    formula, text = "y ~ 1 + shared(C(station)) | seg(day)", "field(lat, lon, day)"
    found, one = (segreg.fit(formula, data, correlation=text, max_pieces=k) for k in (None, 1))
    assert found.bic <= one.bic + 1e-6


@pytest.mark.parametrize(
    ("terms", "text", "message"),
    [
        ("absorb(station)", "group(station) + field(day)", r"Drop either station.*group\(station"),
        ("C(day)", "group(station) + group(day)", r"already give.*Drop group\(day\)"),
        ("1", "group(station) + group(lat, lon)", r"alike\. Drop group\(lat, lon\)"),
        ("1", "field(x) + field(lat, day)", "only one term of a sum may"),
        ("1", "field(lat, day) + field(day,lat)", "there twice"),
        ("1", "group(day) + group(x)", r"group of its own.*Drop group\(x\)"),
        ("1", "group(day) +", "none of the forms"),
        ("1", "nugget", "needs a field or a group"),
    ],
)
def test_a_sum_that_cannot_be_identified_says_what_to_drop(terms, text, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(f"y ~ x + {terms} | seg(lon)", stations(0, 0, 8, 8), correlation=text)


def test_a_sum_is_saved_and_drawn(tmp_path):
    data = stations(0, 1.0, 12, 12, smooth=0.8).rename(columns={"station": "a+b"})
    text = "field(lat, lon) + group(`a+b`) + field(lat, lon, day) + group(day)"
    result, new = segreg.fit(STATIONS, data, correlation=text), data.assign(day=data["day"] + 0.5)
    result.save(tmp_path / "model.json", data=True)
    loaded = segreg.load(tmp_path / "model.json")
    for field in (True, False):
        found, expected = (
            r.predict(new, interval="prediction", field=field) for r in (loaded, result)
        )
        assert_allclose(found, expected, 1e-9)
    assert str(loaded.summary()) == str(result.summary())
    titles = [ax.get_title() for ax in loaded.plot("field").axes if ax.get_title()]
    assert [title.split(": ")[-1] for title in titles] == text.split(" + ")
    assert loaded.plot("field", term="group(day)").has_data()
    plt.close("all")
