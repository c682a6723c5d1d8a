"""What a cut must earn: dependence within clusters, and few positions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import chi2

import segreg
from segreg.search.cost import chance_gain, separate_tests
from tests.helpers import fit_plain, prose
from tests.placebos import (
    BY_UNIT,
    IN_SPACE,
    THRESHOLD,
    TWO_WAY,
    counties,
    persistent,
    series,
    shocked_panel,
    state_panel,
)

DESIGNS = {
    "clusters": (IN_SPACE, state_panel, {}, BY_UNIT),
    "absorbed units": (IN_SPACE, state_panel, {}, {}),
    "a threshold": (THRESHOLD, state_panel, {"where": "q > 0"}, BY_UNIT),
    "a random walk": (IN_SPACE, state_panel, {"rho": 1}, BY_UNIT),
    "counts": (IN_SPACE, state_panel, {"family": "poisson"}, BY_UNIT | {"family": "poisson"}),
    "two ways": ("y ~ x | seg(q)", shocked_panel, {}, TWO_WAY),
    "a series": ("y ~ 1 | seg(t)", series, {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 5}}),
    "populations": ("y ~ x + z | seg(a, b)", counties, {}, {"weights": "pop"}),
    "trials": (
        "y ~ x | seg(a, b)",
        counties,
        {"n": 800, "family": "binomial"},
        {"weights": "pop", "family": "binomial"},
    ),
}


def adjustments(result):
    return result._model.call.adjustments


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("change", [0.0, 1.5])
def test_a_placebo_is_one_piece_and_its_twin_two(name, change):
    formula, draw, design, options = DESIGNS[name]
    counts = [fit_plain(formula, draw(s, change, **design), **options).n_pieces for s in range(3)]
    assert counts.count(2 if change else 1) >= 2, counts
    assert max(counts) <= 3


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_the_inflation_of_a_level_is_the_design_effect(share):
    """Kish (1965): 1 + (rows - 1) times the share of the variance that a cluster has in common."""
    rng, unit = np.random.default_rng(0), np.arange(3000).repeat(10)
    y = np.sqrt(share) * rng.normal(size=3000)[unit] + np.sqrt(1 - share) * rng.normal(size=30_000)
    data = {"unit": unit, "a": rng.random(3000)[unit], "x": rng.normal(size=30_000), "y": y}
    design_effect = adjustments(fit_plain("y ~ x | seg(a)", data, **BY_UNIT)).design_effect
    assert design_effect.level == pytest.approx(1 + 9 * share, rel=0.12)
    assert design_effect.slopes < 1.2


def test_a_change_in_slope_is_found_among_levels_that_vary_far_more():
    data = shocked_panel(0, 0.0).assign(x=np.random.default_rng(0).normal(size=1600))
    data["y"] += 2 * np.random.default_rng(1).normal(size=40)[data["unit"]]
    data["y"] += 0.8 * data["x"] * (data["unit"] >= 20)
    result = segreg.fit("y ~ x | seg(unit)", data, **BY_UNIT)
    assert result.cuts()["position"].tolist() == pytest.approx([19.5], abs=2)


def test_independent_errors_raise_nothing():
    fits = [segreg.fit(IN_SPACE, state_panel(seed, 1.0, rho=0)) for seed in range(6)]
    assert sum("dependent within" in prose(result) for result in fits) <= 1
    assert [result.n_pieces for result in fits] == [2] * 6


def test_clear_pieces_of_three_units_each_are_kept():
    data = state_panel(0, units=24, rho=0)
    data["y"] += data["x"] * 2 * (data["unit"] // 3 % 3)
    assert segreg.fit("y ~ x + absorb(unit, year) | seg(unit)", data).n_pieces == 8


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_the_allowances_ignore_row_order_and_units(seed):
    data = state_panel(seed, 1.0, "q > 0", units=30, periods=15)
    other = data.sample(frac=1, random_state=0).assign(y=lambda d: 1e4 * d["y"] + 7)
    one, two = (segreg.fit(THRESHOLD, rows, **BY_UNIT) for rows in (data, other))
    assert_allclose(adjustments(one).design_effect, adjustments(two).design_effect, rtol=1e-5)
    assert one.labels.equals(two.labels.sort_index())


def test_the_summary_says_what_was_raised_and_its_advice_works(tmp_path):
    data = state_panel(0, where="q > 0")
    result = fit_plain(THRESHOLD, data)
    result.save(tmp_path / "model.json")
    text = prose(segreg.load(tmp_path / "model.json"))
    assert "The penalty for a piece was raised" in text
    assert "dependent within each unit" in text
    assert "Leave out cov_type" in text
    assert "vary by unit (clustered)" in prose(fit_plain(THRESHOLD, data, cov_type=None))
    advised = prose(fit_plain(THRESHOLD, data, **BY_UNIT)).partition("The penalty")[2]
    assert "dependent within clusters" in advised
    assert "cov_type" not in advised


def test_path_prices_pieces_as_the_search_does():
    data = state_panel(0, rho=1)
    for limit in (None, 1):
        result = segreg.fit(THRESHOLD, data, max_pieces=limit, **BY_UNIT)
        path = result.path(3)
        assert path["bic"].idxmin() == 1
        assert path.loc[1, "bic"] == pytest.approx(result.bic)
    usual = len(data) * np.log(path["deviance"]) + 3 * np.log(len(data)) * path.index
    assert usual.idxmin() > 1


def test_path_does_not_believe_population_weights():
    result = segreg.fit("y ~ x + z | seg(a, b)", counties(0), weights="pop")
    path = result.path(3)
    assert path["bic"].idxmin() == 1
    assert path.loc[1, "deviance"] == pytest.approx(result.deviance)


def test_compare_allows_for_absorbed_units():
    data, formula = state_panel(0, 1.0), "y ~ x + absorb(unit) | seg(a)"
    default, classical, clustered = (
        fit_plain(formula, data, n_pieces=2, **options).compare("x")["std_error"][0]
        for options in ({"cov_type": None}, {}, BY_UNIT)
    )
    assert 0.85 < default / clustered < 1.2
    assert 0.85 < classical / clustered < 1.6


def test_a_cut_between_clusters_gets_a_wider_interval_and_one_within_them_does_not():
    rng, data = np.random.default_rng(1), state_panel(1, units=300, periods=10)
    data["anywhere"], errors = rng.random(len(data)), persistent(rng, 0.97, 300, 10).ravel()

    def width(axis, **options):
        rows = data.assign(y=0.7 * data["x"] * (data[axis] > 0.5) + errors)
        cut = fit_plain(f"y ~ x | seg({axis})", rows, n_pieces=2, **options).cuts().loc[0]
        return cut["upper"] - cut["lower"]

    assert width("a", **BY_UNIT) > 2 * width("a")
    assert width("anywhere", **BY_UNIT) < 1.5 * width("anywhere")


def test_merging_says_that_it_cannot_allow_for_clusters_or_weights():
    merged = segreg.fit("y ~ x | seg(a, b)", state_panel(0), method="merge", **BY_UNIT)
    assert "Merging takes the rows as independent" in prose(merged)
    merged = segreg.fit("y ~ x + z | seg(a, b)", counties(0), method="merge", stop=3, weights="pop")
    assert "not inverse to the weights" in prose(merged)


@pytest.mark.parametrize("sample", [700, 200_000])
def test_dask_allows_for_clusters_and_weights(sample, monkeypatch):
    monkeypatch.setattr("segreg.distributed.scanning.SAMPLE_ROWS", sample)
    panel, areas = (dd.from_pandas(data, 3) for data in (state_panel(0), counties(0)))
    assert segreg.fit("y ~ x | seg(a, b)", panel, **BY_UNIT).n_pieces == 1
    assert segreg.fit("y ~ x + z | seg(a, b)", areas, weights="pop").n_pieces == 1


@pytest.mark.parametrize("options", [{}, {"correlation": "field(a, b)"}])
def test_the_reported_fit_keeps_the_weights_as_given(options):
    data, formula = counties(0, n=500), "y ~ x + z | seg(a, b)"
    result = segreg.fit(formula, data, weights="pop", **options)
    assert "a variance that goes with the weights" in prose(result)
    expected = segreg.fit(formula, data, weights="pop", max_pieces=1, **options).params.loc[0]
    if not options:
        expected = smf.wls("y ~ x + z", data, weights=data["pop"]).fit().params
    assert_allclose(result.params.loc[0], expected, rtol=2e-2 if options else 1e-9)


@pytest.mark.parametrize("options", [{}, {"n_pieces": 2}])
def test_no_piece_rests_on_one_row_of_high_leverage(options):
    rng, t = np.random.default_rng(0), np.arange(400)
    data = pd.DataFrame({"t": t, "x": rng.normal(size=400), "z": rng.normal(size=400)})
    data["y"] = data["x"] * (1 + (t >= 150)) + data["z"] + rng.normal(size=400)
    data.loc[398, ["x", "y"]] = 5.0, -9.0
    result = segreg.fit("y ~ 0 + x + shared(z) | seg(t)", data, **options)
    assert result.rectangles["nobs"].tolist() == pytest.approx([150, 250], abs=20)
    assert "Row 398 is" in prose(result)


def test_a_given_bend_does_not_chase_an_outlier():
    t = np.arange(50.0)
    y = np.interp(t, [0, 8, 20, 35, 49], [1, 1.6, 0.8, 0.7, -2])
    y += np.random.default_rng(3).normal(0, 0.1, 50) + 1.5 * (t == 48)
    result = segreg.fit("y ~ t | seg(t)", {"t": t, "y": y}, continuous=True, n_pieces=4)
    assert result.cuts()["position"].tolist() == pytest.approx([8, 20, 35], abs=4)


@pytest.mark.parametrize("seed", range(4))
def test_spare_bends_leave_three_rows_in_each_piece(seed):
    data = {"t": np.arange(40.0), "y": np.random.default_rng(seed).normal(size=40)}
    result = segreg.fit("y ~ t | seg(t)", data, continuous=True, n_pieces=5)
    assert result.rectangles["nobs"].min() >= 3


def test_a_given_count_allows_two_rows_for_each_coefficient():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(100, 5)), columns=[*"abcd", "y"]).assign(t=range(100))
    data["y"] += 1.3 * (data["t"] < 14)
    formula = "y ~ a + b + c + d"

    def rss(rows):
        return sum(smf.ols(formula, part).fit().ssr for part in (data[:rows], data[rows:]))

    best = min(range(10, 91), key=rss)
    assert segreg.fit(f"{formula} | seg(t)", data, n_pieces=2).pieces[0].nobs == best < 20


@pytest.mark.parametrize("values", [2, 10, 100, 2000])
def test_separate_tests_give_the_tail_of_the_best_cut(values):
    sums = np.random.default_rng(0).normal(size=(4000, values)).cumsum(axis=1)
    left = np.arange(1, values)
    gains = (sums[:, :-1] - sums[:, -1:] * left / values) ** 2 / (left * (1 - left / values))
    assert 0.025 < np.mean(gains.max(axis=1) > chi2.isf(0.05 / separate_tests(values), 1)) < 0.075


def test_one_binary_coordinate_is_one_test():
    side = np.arange(400) % 2
    noise = np.random.default_rng(0).normal(size=400)
    noise -= pd.Series(noise).groupby(side).transform("mean")
    assert chance_gain(400, 1, [2])[-1] < 6.6  # The 1% point of chi-squared.
    assert segreg.fit("y ~ 1 | seg(side)", {"side": side, "y": noise + 0.3 * side}).n_pieces == 2


@pytest.mark.parametrize("options", [{}, {"continuous": True}, {"family": "poisson"}])
def test_a_structure_test_that_could_try_no_cut_is_nan(options):
    data = {"t": np.arange(5), "y": [91, 94, 99, 97, 96]}
    test = segreg.fit("y ~ t | seg(t)", data, **options).structure_test()
    assert np.isnan(test.statistic)
    assert test.pvalue == 1
    assert "no cut can be tried" in str(test)


def test_few_rows_are_halved_for_a_structure_test_that_keeps_its_level():
    frames = ({"t": np.arange(8), "y": y} for y in np.random.default_rng(0).normal(size=(100, 8)))
    tests = [segreg.fit("y ~ t | seg(t)", data).structure_test() for data in frames]
    assert all(np.isfinite(test.statistic) for test in tests)
    assert sum(test.pvalue < 0.05 for test in tests) <= 10
