from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import segreg
from segreg import SegregError
from tests.helpers import fit_plain, prose
from tests.simulated import bent

FORMULA = "y ~ x | seg(x)"


def hinged(x, knots, *others):
    return np.column_stack(
        [np.ones(len(x)), x, np.maximum(np.subtract.outer(np.asarray(x), knots), 0), *others]
    )


def rss_at(data, knots, *others):
    design = hinged(data["x"], np.array(knots), *others)
    return ((data["y"] - design @ np.linalg.lstsq(design, data["y"], rcond=None)[0]) ** 2).sum()


def test_one_bend_matches_segmented():
    """segmented(lm(y ~ x), ~x) 1.6-2, with $psi, slope() and deviance()."""
    x = np.arange(1.0, 21)
    data = {"x": x, "y": np.abs(x - 8.4) + np.sin(7 * x)}
    result = fit_plain(FORMULA, data, continuous=True, n_pieces=2)
    found = [
        *result.cuts().loc[0, ["position", "std_error"]],
        *result.params["x"],
        *result.bse["x"],
        result.deviance,
    ]
    assert_allclose(
        found,
        [7.649646, 0.25818872, -1.3539755, 0.9863051, 0.11924092, 0.046770137, 6.3698419],
        rtol=1e-5,
    )
    assert result.df_resid == 16


@given(st.integers(0, 10_000), st.integers(1, 2), st.booleans())
def test_no_knots_on_a_fine_grid_fit_better(seed, count, shared):
    data = bent(seed, 16, noise=0.3).assign(w=lambda d: np.sin(9 * d["x"]))
    formula = "y ~ x + shared(w) | seg(x)" if shared else FORMULA
    result = segreg.fit(formula, data, continuous=True, n_pieces=count + 1, min_size=1)
    others = [data["w"]] * shared
    grid = np.interp(np.arange(1, 28) / 2 + 0.5, np.arange(16), np.sort(data["x"]))
    assert result.deviance == pytest.approx(rss_at(data, result.rectangles["x_lower"][1:], *others))
    assert (
        result.deviance <= min(rss_at(data, k, *others) for k in combinations(grid, count)) + 1e-10
    )


def test_the_lines_meet_also_in_prediction():
    result = segreg.fit(FORMULA, bent(), continuous=True)
    cuts = result.cuts()["position"].to_numpy()
    assert_allclose(cuts, [0.3, 0.65], atol=0.03)
    for shrink in (False, True):
        below, above = (result.predict({"x": cuts + step}, shrink=shrink) for step in (-1e-9, 1e-9))
        assert_allclose(below, above, atol=1e-7)


def test_the_interval_is_where_the_profile_passes_the_f_test():
    data = bent(2, 60, (0.4,), (1.0, -1.0))
    result = segreg.fit(FORMULA, data, continuous=True)
    bar = result.deviance * (1 + stats.f.ppf(0.9, 1, 56) / 56)
    ends = result.cuts(alpha=0.1).loc[0, ["lower", "upper"]]
    assert_allclose([rss_at(data, [end]) for end in ends], bar, rtol=1e-6)


@pytest.mark.parametrize("n", [40, 5000])
def test_exact_lines_come_back_exactly(n):
    result = segreg.fit(FORMULA, bent(0, n, noise=0.0), continuous=True)
    assert_allclose(result.rectangles["x_lower"][1:], [0.3, 0.65], atol=1e-7)
    assert_allclose(result.params["x"], [1, -2, 1.5], atol=1e-6)


def test_one_line_stays_one():
    counts = [
        segreg.fit(FORMULA, bent(s, 100, (), (1.0,)), continuous=True).n_pieces for s in range(20)
    ]
    assert counts == [1] * 20


def test_dates_ties_weights_and_row_order():
    data = bent(1, 300).assign(x=lambda d: (d["x"] * 90).round(), w=np.arange(300) % 3 + 1)
    data["day"] = pd.Timestamp("2020") + pd.to_timedelta(data["x"], "D")
    dated = segreg.fit("y ~ day | seg(day)", data[::-1], continuous=True, weights="w")
    repeated = segreg.fit(
        FORMULA, data.loc[data.index.repeat(data["w"])], continuous=True, n_pieces=3
    )
    assert_allclose(dated.params["day"], repeated.params["x"], rtol=1e-6)
    days = (dated.cuts()["position"] - pd.Timestamp("2020")) / pd.Timedelta("1D")
    assert_allclose(days, repeated.cuts()["position"], rtol=1e-6)


def test_bent_counts_are_the_glm_at_the_best_knot():
    data = bent(0, 300, (0.5,), (3.0, -2.0))
    data["y"] = np.random.default_rng(0).poisson(np.exp(data["mean"]))
    result = segreg.fit(FORMULA, data, continuous=True, family="poisson")
    (knot,) = result.cuts()["position"]
    near = [
        sm.GLM(data["y"], hinged(data["x"], [k]), sm.families.Poisson()).fit()
        for k in knot + np.arange(-9, 10) / 200
    ]
    assert np.argmin([peer.deviance for peer in near]) == 9
    assert_allclose(result.fittedvalues, near[9].fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("knots", [(), (0.5,)])
def test_correlated_errors_make_no_bends_of_their_own(knots):
    data = bent(0, 300, knots, (1.0, -3.0)[: len(knots) + 1]).sort_values("x", ignore_index=True)
    data["y"] = data["mean"] + lfilter(
        [0.05], [1, -0.8], np.random.default_rng(3).standard_normal(300)
    )
    plain, field = (
        segreg.fit(FORMULA, data, continuous=True, correlation=c) for c in (None, "auto")
    )
    assert plain.n_pieces > field.n_pieces == len(knots) + 1


def test_a_jump_is_named():
    x = np.arange(40.0)
    result = segreg.fit(
        FORMULA,
        {"x": x, "y": 9 * (x > 19) + np.where(x == 19, -0.1, 0) + np.where(x == 20, 0.1, 0)},
        continuous=True,
        n_pieces=3,
    )
    assert result.rectangles["nobs"].tolist() == [19, 1, 20]
    assert "so it is a jump" in prose(result)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | seg(x, mean)", "one coordinate"),
        ("y ~ 1 | seg(x)", "among the terms"),
        ("y ~ np.log(x) | seg(x)", "among the terms"),
        ("y ~ x + mean | seg(x)", r"mean would too.*shared"),
        ("y ~ x + shared(1) | seg(x)", "needs an intercept"),
    ],
)
def test_a_formula_that_cannot_bend_says_why(formula, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(formula, bent(), continuous=True)
