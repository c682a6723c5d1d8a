"""The standard errors of `cov_type=None`, `compare()` after a search, and the rivals of pieces."""

import re
from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from tests.helpers import prose
from tests.untidy import covered, faint, random_slopes, untidy, with_cause

fit = partial(segreg.fit, n_jobs=1, correlation=None)
FORMULA = "y ~ x | seg(a, b)"
UNITS = [("y ~ x + absorb(unit) | seg(a)", None), ("y ~ x | seg(a)", "group(unit)")]


def errors_of_statsmodels(result, data, cov_type):
    return [smf.ols("y ~ x", p).fit(cov_type=cov_type).bse for _, p in data.groupby(result.labels)]


def test_clean_data_with_clear_cuts_gets_the_table_of_lm():
    exact = 0
    for seed in range(20):
        data = faint(seed, 2.0)
        data["y"] -= (data["b"] < 0.5) * (data["mean"] - data["x"])  # Two pieces are then alike.
        result = fit(FORMULA, data)
        exact += np.allclose(result.bse, errors_of_statsmodels(result, data, "nonrobust"), 1e-9)
    assert exact >= 17


def test_uneven_variance_gets_hc3():
    data = untidy(0, 2.0, "Proportional to x")[1]
    result = fit(FORMULA, data)
    assert_allclose(result.bse, errors_of_statsmodels(result, data, "HC3"))
    assert "allow for uneven variance (HC3)" in prose(result)
    classical = fit(FORMULA, data, cov_type="nonrobust")
    assert_allclose(classical.bse, errors_of_statsmodels(classical, data, "nonrobust"))
    assert_allclose([piece.ols.bse for piece in result.pieces], classical.bse)
    assert "Leave out cov_type" in prose(classical)


def test_a_dask_frame_gets_hc3_from_all_rows():
    data = untidy(0, 2.0, "Proportional to x", n=30_000)[1]
    result = fit(FORMULA, dd.from_pandas(data, 3), max_pieces=1)
    assert_allclose(result.bse.loc[0], smf.ols("y ~ x", data).fit(cov_type="HC3").bse)


def test_a_row_of_leverage_one_leaves_its_coefficient_an_error():
    data = untidy(0, 0.0, "Proportional to x", n=300)[1].assign(alone=lambda d: d.index == 5)
    result = fit("y ~ x + alone | seg(a)", data, max_pieces=1)
    assert "HC3" in prose(result)
    assert result.bse.iloc[0, -1] == pytest.approx(result.sigma, rel=0.2)


@pytest.mark.parametrize("model", ["absorbed", "field"])
def test_uneven_variance_is_allowed_for_beside_effects_and_fields(model):
    formula, data = untidy(0, 0.0, "Proportional to x", model, 600)
    default, classical = (
        segreg.fit(formula, data, max_pieces=1, cov_type=kind) for kind in (None, "nonrobust")
    )
    assert_allclose(default.params, classical.params)
    # With noise of e |x| alone, the slope's variance is E x^4 = 3 times the classical one.
    assert 1.3 < default.bse.loc[0, "x"] / classical.bse.loc[0, "x"] < 1.9


def test_overdispersed_counts_get_the_errors_of_their_true_variance():
    rng = np.random.default_rng(0)
    data = {"a": rng.random(2000), "y": 4 * rng.poisson(3, 2000)}
    result = fit("y ~ 1 | seg(a)", data, family="poisson")
    assert result.bse.iloc[0, 0] == pytest.approx(np.sqrt(1 / 3 / 2000), rel=0.06)


@pytest.mark.parametrize(("formula", "correlation"), UNITS)
def test_random_slopes_get_the_error_of_their_mean(formula, correlation):
    fits = [fit(formula, random_slopes(s, 40, 20), correlation=correlation) for s in range(4)]
    errors = [result.bse.loc[0, "x"] for result in fits if result.n_pieces == 1]
    # The slopes' variance of 0.25 counts once a unit, and for 2 / 20 more as x^2 varies.
    assert np.mean(errors) == pytest.approx(np.sqrt((0.25 * 1.1 + 1 / 19) / 40), rel=0.15)
    assert "vary by unit (clustered)" in prose(fits[0])
    assert "too small" not in prose(fits[0])


@pytest.mark.parametrize(("formula", "correlation"), UNITS)
def test_few_clusters_get_few_degrees_of_freedom(formula, correlation):
    result = fit(formula, random_slopes(0, 6, 60, 1.0), correlation=correlation, max_pieces=1)
    lower, upper = result.conf_int().loc[0, "x"]
    assert (upper - lower) / 2 / result.bse.loc[0, "x"] == pytest.approx(2.57, abs=0.1)  # t(5).


@pytest.mark.parametrize(("formula", "correlation"), UNITS)
def test_equal_slopes_keep_the_classical_errors(formula, correlation):
    options = {"correlation": correlation, "max_pieces": 1}
    texts = [prose(fit(formula, random_slopes(seed, sd=0), **options)) for seed in range(10)]
    assert sum("The standard errors allow" in text for text in texts) <= 2


def test_intervals_cover_beside_a_faint_cut():
    hits = {None: [], "nonrobust": []}
    for seed in range(120):
        data = faint(seed, 0.27)
        for kind, found in hits.items():
            if (result := fit(FORMULA, data, cov_type=kind)).n_pieces == 1:
                break
            found += covered(result, data)
    assert np.mean(hits["nonrobust"]) < 0.89 < 0.91 < np.mean(hits[None]) < 0.99


@pytest.mark.parametrize("terms", ["x", "x + shared(b)", "x + absorb(unit)"])
def test_the_allowance_for_the_search_is_in_every_covariance_but_compares(tmp_path, terms):
    data = faint(1, 0.45).assign(unit=np.arange(600) % 20)
    default, classical = (
        fit(f"y ~ {terms} | seg(a)", data, n_pieces=2, cov_type=kind)
        for kind in (None, "nonrobust")
    )
    default.save(tmp_path / "model.json")
    for result in (default, segreg.load(tmp_path / "model.json")):
        assert (result.bse["x"] > 1.1 * classical.bse["x"]).all()
        assert_allclose(np.sqrt(np.diag(result.cov_params())), result.bse.to_numpy().ravel())
        assert_allclose(result.compare("x"), classical.compare("x"))
        assert "for the search" in prose(result)


@pytest.mark.parametrize("pieces", [2, 3])
def test_compare_keeps_its_level_on_forced_pieces(pieces):
    fits = (fit(FORMULA, faint(seed, 0.0, n=200), n_pieces=pieces) for seed in range(60))
    assert sum(result.compare("x")["p_value"].min() < 0.05 for result in fits) <= 6


def test_compare_keeps_its_level_on_levels_ordered_by_the_response():
    frames = (
        {"g": list("abcdefgh") * 20, "y": y}
        for y in np.random.default_rng(0).normal(size=(40, 160))
    )
    fits = (fit("y ~ 1 | seg(g)", data, n_pieces=2) for data in frames)
    assert sum(result.compare("Intercept")["p_value"][0] < 0.05 for result in fits) <= 3


def test_compare_finds_a_difference_of_six_standard_errors():
    fits = (fit(FORMULA, faint(seed, 12 / np.sqrt(600)), n_pieces=2) for seed in range(20))
    assert sum(result.compare("x")["p_value"][0] < 0.05 for result in fits) >= 18


def test_given_cuts_are_compared_with_no_allowance():
    data = faint(0, 0.2)
    peer = smf.ols("y ~ x * I(a >= 0.5)", data).fit()
    found = fit(FORMULA, data, cuts={"a": 0.5}).compare("x")["p_value"][0]
    assert found == pytest.approx(peer.pvalues.iloc[-1])


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("cause", "size", "term"), [("curve", 0.5, "bs(x, df=4)"), ("gradual", 2, "x:a")]
)
def test_a_simpler_cause_is_named_and_its_formula_works(cause, size, term, dated):
    data = with_cause(0, cause, size)
    if dated:
        data["a"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(1000 * data["a"], "D")
    advice = re.search(r"One piece with (.*?) (added|in place of x)", prose(fit(FORMULA, data)))
    assert advice[1].endswith(term)
    terms = f"x + {advice[1]}" if advice[2] == "added" else advice[1]
    assert fit(f"y ~ {terms} | seg(a, b)", data).n_pieces == 1


def test_a_simpler_cause_is_named_in_a_family():
    data = with_cause(0, "gradual", 0)
    data["y"] = np.random.default_rng(0).poisson(np.exp(1 + 0.8 * data["a"] * data["x"]))
    assert "One piece with x:a added" in prose(fit(FORMULA, data, family="poisson"))


@pytest.mark.parametrize(("cause", "size"), [("step", 0.6), ("step along x", 1), ("trend", 2)])
def test_real_steps_and_a_trend_along_a_coordinate_have_no_rival(cause, size):
    for seed in range(4):
        result = fit(FORMULA, with_cause(seed, cause, size))
        assert result.n_pieces > 1
        assert "One piece with" not in prose(result)


def test_shrinkage_ignores_the_default_errors():
    data = untidy(0, 0.8, "Proportional to x", "field", 600)[1]
    default, classical = (segreg.fit(FORMULA, data, cov_type=k) for k in (None, "nonrobust"))
    assert (default.bse["x"] > 1.1 * classical.bse["x"]).all()
    assert_allclose(default.shrunk_params, classical.shrunk_params)


def test_no_contrast_has_less_than_its_classical_variance():
    data, formula = random_slopes(0, 6, 60, 1.0), "y ~ x + absorb(unit) | seg(a)"
    default, classical = (
        fit(formula, data, cuts={"a": [0.2, 0.4, 0.6, 0.8]}, cov_type=kind).cov_params()
        for kind in (None, "nonrobust")
    )
    excess = np.linalg.eigvalsh((default - classical).fillna(0))
    assert excess.max() > 0.1
    assert excess.min() > -1e-9


@pytest.mark.parametrize("coordinate", ["x", "exp_x"])
def test_a_curve_in_the_coordinate_itself_goes_unremarked(coordinate):
    data = with_cause(0, "curve", 1).eval("exp_x = exp(x)")
    result = fit(f"y ~ x | seg({coordinate})", data)
    assert result.n_pieces > 1
    assert "One piece with" not in prose(result)
