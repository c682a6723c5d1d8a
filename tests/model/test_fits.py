from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy import nan
from numpy.testing import assert_allclose

import segreg
from tests.helpers import FORMULA, fit_plain

# R, for the rows of each piece: summary(lm(medv ~ rm + crim + chas + zn, rows, weights = dis))
ESTIMATES = [
    [-36.647711142465, 9.6706418697041, -0.46862088898278, 1.6555191355335, 0.005812314712423],
    [-1.9110026284187, 3.4868802848770, -0.25537279788502, nan, 0.05479715609115],
    [-44.026900249617, 10.948184647352, -0.37599538738958, 0.50746905956533, 0.01364856811315],
    [-29.022804304946, 8.1175295838341, -0.19624574238409, 19.836873750631, 0.04262441330092],
]
ERRORS = [
    [4.05309476084760, 0.59604141992456, 0.16101332973887, 1.54058141813134, 0.01570120560305],
    [5.75557587731997, 0.92044392800743, 0.04693143097586, nan, 0.01485299789485],
    [3.80995663002101, 0.60232017703678, 0.38892210515563, 1.06253862363597, 0.01307925754758],
    [4.36090648519024, 0.71728801834268, 0.05985972098565, 3.55754322589472, 0.01474196362264],
]
PVALUES = [
    [5.018075725971e-15, 2.724707515542e-31, 4.348125142809e-03, 0.2848400889987, 0.7119393007876],
    [0.7404790716042, 2.439170273068e-04, 3.063840057032e-07, nan, 3.462408260439e-04],
    [2.061066599152e-21, 8.989134002187e-37, 0.3355444405101, 0.6337753168740, 0.2987340824300],
    [
        6.371802741386e-10,
        2.463416951040e-21,
        1.325420920851e-3,
        1.277592241275e-7,
        4.46702496016e-3,
    ],
]


def test_each_piece_equals_lm_with_weights_and_an_aliased_term(boston):
    formula = "medv ~ rm + crim + chas + zn | seg(lat, lon)"
    result = segreg.fit(
        formula, boston, method="merge", stop=1, sigma=3, weights="dis", cov_type="nonrobust"
    )
    assert_allclose(result.params, ESTIMATES, rtol=1e-8)
    assert_allclose(result.bse, ERRORS, rtol=1e-8)
    assert_allclose(result.pvalues, PVALUES, rtol=1e-8)
    for number, piece in enumerate(result.pieces):
        for name in ("params", "bse", "tvalues", "pvalues"):
            ours = getattr(result, name).loc[number].dropna()
            assert list(getattr(piece.ols, name).index) == list(ours.index)
            assert_allclose(getattr(piece.ols, name), ours, rtol=1e-9)
        assert_allclose(piece.ols.resid, result.resid[result.labels == number], atol=1e-10)
    assert result.df_resid == 506 - 19 - 3


def test_one_piece_has_the_statistics_of_lm(boston):
    # R: m <- lm(medv ~ rm + crim, b, weights = dis); summary(m); logLik(m); confint(m, level = .9)
    result = fit_plain("medv ~ rm + crim | seg(lat)", boston, max_pieces=1, weights="dis")
    found = [result.sigma, result.rsquared, result.rsquared_adj, result.llf]
    assert_allclose(found, [9.3811395781056, 0.6615236090258, 0.6601777784454, -1548.689067526735])
    assert_allclose(result.conf_int(alpha=0.1).loc[(0, "rm")], [9.1872656736294, 10.3137805376111])
    assert_allclose([result.aic, result.bic], [result.pieces[0].ols.aic, result.pieces[0].ols.bic])
    # R: summary(lm(medv ~ 0 + rm, b))$r.squared
    assert_allclose(
        fit_plain("medv ~ 0 + rm | seg(lat)", boston, max_pieces=1).rsquared, 0.9013578661721
    )


def test_cuts_count_as_parameters(data):
    result = segreg.fit(FORMULA, data)
    rss = (result.resid**2).sum()
    assert (result.n_pieces, result.df_resid) == (2, 400 - 4 - 1)
    assert_allclose(result.sigma, np.sqrt(rss / 395))
    assert_allclose(result.rsquared_adj, 1 - rss / 395 / data["y"].var())
    assert_allclose(result.aic, 400 * (np.log(2 * np.pi * rss / 400) + 1) + 2 * 5)


def test_dummies_that_span_a_constant_fit_like_an_intercept(data):
    data["y"] += 1e6
    one, other = (segreg.fit(f"y ~ {terms} | seg(s)", data) for terms in ("g + x", "0 + g + x"))
    assert one.labels.equals(other.labels)
    assert_allclose([other.rsquared, other.rsquared_adj], [one.rsquared, one.rsquared_adj])


def test_longley_has_eleven_correct_digits():
    data = sm.datasets.longley.load_pandas().data
    rows = np.array([[Fraction(1), *(Fraction(str(v)) for v in row)] for row in data.to_numpy()])
    x, y = np.delete(rows, 1, axis=1), rows[:, 1]
    system = np.column_stack([x.T @ x, x.T @ y])
    for j in range(7):  # Gauss-Jordan, in exact arithmetic.
        system[j] /= system[j, j]
        system -= np.outer(np.where(np.arange(7) == j, 0, system[:, j]), system[j])
    result = segreg.fit("TOTEMP ~ . | seg(YEAR)", data)
    assert_allclose(result.params.loc[0], system[:, -1].astype(float), rtol=1e-11)


def test_aliased_terms_are_nan_only_where_they_are_aliased(data):
    data["dummy"] = np.where(data["s"] < 0.4, 1, data["z"] > 2)
    result = segreg.fit("y ~ x + I(2 * x) + I(3 * x) + dummy | seg(s)", data)
    assert result.params.isna().to_numpy().tolist() == [[0, 0, 1, 1, 1], [0, 0, 1, 1, 0]]
    assert_allclose(result.params[["Intercept", "x"]], [[1, 2], [4, -1]], atol=0.1)
    assert result.tidy()["estimate"].isna().sum() == 5


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3", "cluster", "HAC"])
def test_unix_seconds_as_a_regressor(data, cov_type):
    keywords = {"cluster": {"groups": np.arange(400) // 8}, "HAC": {"maxlags": 2}}.get(cov_type)
    data["near"] = (data["x"] * 100).round()
    data["unix"] = data["near"] + 1.7e9
    near, unix = (
        segreg.fit(f"y ~ {term} | seg(s)", data, cov_type=cov_type, cov_kwds=keywords)
        for term in ("near", "unix")
    )
    assert_allclose(unix.bse["unix"], near.bse["near"], rtol=1e-9)
    ols = unix.pieces[0].ols
    assert_allclose([ols.params, ols.bse], [unix.params.loc[0], unix.bse.loc[0]], rtol=1e-7)
    assert_allclose(ols.rsquared, near.pieces[0].ols.rsquared, rtol=1e-7)


@pytest.mark.parametrize("method", ["refine", "merge"])
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(y=3.7),
        lambda d: d.assign(y=0.0),
        lambda d: d.assign(y=0.1 + d["x"] / 3),
        lambda d: d.assign(s=1.0, t=2.0),
        lambda d: d.assign(x=0.0),
        lambda d: d.assign(s=d["s"].round(), t=0),
        lambda d: d[:1],
        lambda d: d[:2],
        lambda d: d[:5],
    ],
)
def test_degenerate_data_fits_and_reports(data, method, change, tmp_path):
    data = change(data)
    result = segreg.fit(FORMULA, data, method=method)
    assert result.rectangles["nobs"].min() >= 1
    assert result.labels.groupby([data["s"], data["t"]]).nunique().max() == 1
    assert_allclose(result.fittedvalues + result.resid, data["y"], atol=1e-12)
    assert np.isfinite(result.predict(data, shrink=True)).all()
    can_cut = len(data) > 5 and len(data[["s", "t"]].drop_duplicates()) > 1
    assert np.isfinite(result.structure_test().statistic) == can_cut
    assert len(result.cuts()) == result.n_pieces - 1
    assert "All rows" in str(result.diagnostics())
    assert result.pieces[0].ols.nobs == result.pieces[0].nobs
    result.save(tmp_path / "model.json")
    assert str(segreg.load(tmp_path / "model.json").summary()) == str(result.summary())


@pytest.mark.parametrize("y", ["3.7 + 0 * x", "0.1 + x / 3", "1e9 + x / 3"])
def test_one_exact_model_is_one_piece(data, y):
    assert segreg.fit(FORMULA, data.assign(y=data.eval(y))).n_pieces == 1


def test_the_bound_is_the_theorems(data):
    result = segreg.fit(FORMULA, data)
    bound, variance, log = result.mse_bound(delta=0.1), result.sigma**2, np.log(4000)
    assert_allclose(bound.estimation, variance * 2 * (2 + log) / 400)
    assert_allclose(bound.approximation, variance * np.sqrt(2) * log / 20)
    assert_allclose(
        [bound.value, bound.minimax], [bound.estimation + bound.approximation, variance / 100]
    )
    merged = segreg.fit("y ~ x | seg(s)", pd.concat([data] * 2), method="merge", k=3)
    expected = merged.sigma**2 * np.sqrt(3 * np.log2(800) / 800) * np.log(800 / 0.05)
    assert_allclose(merged.mse_bound().approximation, expected)
    assert_allclose(merged.mse_bound().minimax, merged.sigma**2 * 3 * 2 / 800)
