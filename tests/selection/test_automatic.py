"""The call with no options: dependence makes no pieces, and real pieces stay."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.datasets import make_piecewise
from segreg.model.reml_estimator import RemlEstimator
from segreg.sklearn import SegmentedRegressor
from tests.helpers import FORMULA, counted, fit_plain, prose, repeated_sites, same_groups
from tests.placebos import (
    AREAS,
    IN_SPACE,
    MAP,
    SERIES,
    THRESHOLD,
    areas,
    cities,
    dated,
    mapped,
    smooth_field,
    staircase,
    state_panel,
    stepped,
    turning,
)

DESIGNS = {
    "a map": (MAP, mapped, {"n": 500}, 1.0, {}),
    "a series": (SERIES, stepped, {"n": 200}, 4.0, {}),
    "a random walk that may turn": ("y ~ t | seg(t)", turning, {}, 1.4, {"continuous": True}),
    "a dated frame": ("y ~ x | seg(x)", dated, {}, 1.5, {"continuous": True}),
    "five cities": ("y ~ x | seg(date, city)", cities, {"days": 100}, 1.0, {}),
    "a panel": (THRESHOLD, state_panel, {"where": "q > 0", "units": 30}, 1.0, {}),
    "overdispersed": (AREAS, areas, {"n": 300, "sd": 0, "own": 0.5}, 0.6, {"family": "poisson"}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_placebo_is_one_piece_and_its_twin_two(name):
    formula, draw, design, change, options = DESIGNS[name]
    fits = [segreg.fit(formula, draw(0, size, **design), **options) for size in (0.0, change)]
    assert [result.n_pieces for result in fits] == [1, 2]
    assert fits[0].correlation is not None


@pytest.mark.parametrize("design", [(12, 50, 2.0), (30, 20, 2.0), (125, 40, 3.0)])
def test_a_staircase_is_no_random_walk(design):
    data = staircase(1, *design)
    result = segreg.fit(SERIES, data)
    assert result.correlation is None
    assert result.labels.equals(fit_plain(SERIES, data).labels)


def test_a_staircase_with_a_term_that_never_changes_keeps_its_steps():
    data = staircase(8).assign(x=np.random.default_rng(108).normal(size=600))
    assert segreg.fit("y ~ x | seg(t)", data).n_pieces == fit_plain("y ~ x | seg(t)", data).n_pieces


def test_many_steps_in_correlated_noise_are_found_with_the_correlation():
    result = segreg.fit(SERIES, staircase(1, 125, 40, 5.0, rho=0.4))
    assert 90 <= result.n_pieces <= 125
    assert np.exp(-1 / result.correlation.ranges["t"]) == pytest.approx(0.4, abs=0.15)


def test_a_square_wave_keeps_its_pieces():
    t = np.arange(500)
    data = {"t": t, "y": 3 * (t // 20 % 2) + np.random.default_rng(0).normal(size=500)}
    assert segreg.fit(SERIES, data).n_pieces == 25


@pytest.mark.parametrize(("values", "step"), [(2, 0.5), (5, 0.8), (12, 3.0)])
def test_a_handful_of_doses_are_pieces(values, step):
    dose = np.arange(1000) % values
    data = {"dose": dose, "y": step * dose + np.random.default_rng(0).normal(size=1000)}
    assert segreg.fit("y ~ 1 | seg(dose)", data).n_pieces == values


@pytest.mark.parametrize("seed", range(3))
def test_a_field_over_a_map_does_not_take_up_the_step_between_two_surveys(seed):
    data, year = mapped(seed, n=500), np.arange(500) % 2
    result = segreg.fit("y ~ x | seg(year, a, b)", data.assign(year=year, y=data["y"] + 2 * year))
    assert [piece.rule for piece in result.pieces] == ["year < 0.5", "year >= 0.5"]


def test_surveys_that_each_have_their_own_field_are_one_piece():
    rng, year = np.random.default_rng(0), np.arange(3).repeat(200)
    points = rng.random((3, 200, 2))
    y = np.concatenate([smooth_field(rng, own, 0.15) for own in points]) + rng.normal(0, 0.5, 600)
    data = {"year": year, "a": points[..., 0].ravel(), "b": points[..., 1].ravel(), "y": y}
    assert segreg.fit("y ~ 1 | seg(year, a, b)", data).n_pieces == 1


def test_a_dozen_sites_are_random_effects_and_not_regions():
    assert segreg.fit(MAP, repeated_sites(0, 12, 50)).n_pieces == 1


@pytest.mark.parametrize("is_sorted", [False, True])
def test_a_curve_in_a_term_is_followed_by_pieces(is_sorted):
    rng = np.random.default_rng(0)
    income = rng.lognormal(10, 1, 1000)
    income = np.sort(income) if is_sorted else income
    data = {"income": income, "y": 2 * np.log(income) + rng.normal(size=1000)}
    assert segreg.fit("y ~ income | seg(income)", data).sigma == pytest.approx(1, abs=0.08)


def test_a_random_walk_has_a_sigma_of_the_size_of_its_excursions():
    data = stepped(0, rho=1)
    assert segreg.fit(SERIES, data).sigma < np.ptp(data["y"])


def test_a_step_in_skewed_amounts_stays():
    rng, t = np.random.default_rng(0), np.arange(400)
    y = rng.gamma(2, np.where(t < 200, 1, 10)) * (rng.random(400) < 0.45)
    assert_allclose(segreg.fit(SERIES, {"t": t, "y": y}).cuts()["position"], [200], atol=15)


def test_overdispersed_counts_with_no_place_for_a_field_make_no_pieces():
    data = areas(0, n=500, sd=0, own=0.5)
    formula = "y ~ x + offset(np.log(pop)) | seg(x)"
    result = segreg.fit(formula, data, family="poisson")
    assert result.n_pieces == 1
    assert "allow for overdispersion" in prose(result)


@pytest.mark.parametrize("n", [3000, 70_000])
def test_clean_rows_get_the_plain_fit_and_learn_no_correlation(n, monkeypatch):
    data, truth = make_piecewise(n, n_pieces=4, seed=1)
    learners = counted(monkeypatch, RemlEstimator, "__init__")
    result = segreg.fit(truth.formula, data)
    assert not learners
    pd.testing.assert_frame_equal(result.tidy(), fit_plain(truth.formula, data).tidy())
    assert '"auto" found none' in prose(result)


def test_short_range_dependence_is_seen_in_a_sample_of_many_rows():
    data = stepped(0, n=30_000, rho=0.15).sample(frac=1, random_state=0)
    assert segreg.fit(SERIES, data, max_pieces=1).correlation is not None


def test_pieces_that_a_limit_rules_out_are_not_taken_for_a_field():
    data, truth = make_piecewise(2000, n_pieces=6, seed=0)
    result = segreg.fit(truth.formula, data, n_pieces=2)
    assert result.correlation is None
    assert result.deviance == fit_plain(truth.formula, data, n_pieces=2).deviance


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"loss": "huber"}, {"honest": True}])
def test_a_named_fit_is_reported_in_pieces_that_allow_for_dependence(options, tmp_path):
    data = mapped(1, 1.0, n=700)
    if "loss" in options:
        data.loc[::50, "y"] = -999
    result = segreg.fit(MAP, data, **options)
    assert result.n_pieces == 2 < fit_plain(MAP, data, **options).n_pieces
    assert result.correlation is None
    assert_allclose(result.params.loc[0], result.pieces[0].result.params, 1e-4)
    assert "in choosing the pieces, and not in their fit: field(a, b)" in prose(result)
    result.save(tmp_path / "model.json")
    assert prose(segreg.load(tmp_path / "model.json")) == prose(result)


def test_named_errors_are_those_of_statsmodels_and_tests_of_the_pieces_allow_for_the_field():
    data = mapped(1, n=400)
    result = segreg.fit(MAP, data, cov_type="HC1")
    assert_allclose(result.bse.loc[0], smf.ols("y ~ x", data).fit(cov_type="HC1").bse)
    independent = fit_plain(MAP, data, cov_type="HC1")
    assert independent.structure_test().pvalue < 0.01 < result.structure_test().pvalue
    assert result.stability(3)["jaccard"].min() > 0.8
    assert 'Leave out cov_type="HC1" for those of GLS' in prose(result)


def test_idle_clusters_cost_no_step():
    rng = np.random.default_rng(0)
    data = {"u": rng.random(600), "g": rng.integers(0, 10, 600), "y": rng.normal(size=600)}
    data["y"] += 0.8 * (data["u"] > 0.5)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    assert segreg.fit("y ~ 1 | seg(u)", data, **options).n_pieces == 2


@pytest.mark.parametrize("options", [{"method": "merge"}, {"sigma": 1.0}])
def test_the_papers_model_keeps_independent_errors(options):
    data = mapped(0, n=300)
    assert segreg.fit(MAP, data, **options).labels.equals(fit_plain(MAP, data, **options).labels)


@pytest.mark.parametrize("change", [0.0, 1.0])
def test_a_field_beside_many_absorbed_levels_chooses_the_pieces_and_clusters_the_errors(change):
    data = mapped(0, n=2400).assign(g=np.arange(2400) % 600)
    data["y"] += change * data["x"] * (data["a"] > 0.5) + np.sin(data["g"])
    result = segreg.fit("y ~ x + absorb(g) | seg(a, b)", data)
    assert result.n_pieces == 1 + change
    assert result.correlation is None
    assert "coefficients that vary by place (clustered)" in prose(result)


def test_a_named_field_beside_too_many_levels_is_refused_before_any_search(monkeypatch):
    monkeypatch.setattr("segreg.selection.selecting.find_partition", pytest.fail)
    many = pd.concat([mapped(0, n=1000)] * 7, ignore_index=True).assign(g=lambda d: d.index % 3001)
    with pytest.raises(SegregError, match="ties 3,001 absorbed levels"):
        segreg.fit("y ~ x + absorb(g) | seg(a, b)", many, correlation="field(a, b)")


def test_the_estimator_has_the_same_default():
    data = mapped(0, n=300)
    model = SegmentedRegressor(["a", "b"], ["x"]).fit(data[["a", "b", "x"]], data["y"])
    assert model.results_.n_pieces == 1


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 0.7]))
def test_row_order_and_units_change_nothing(seed, share):
    data = mapped(seed, 1.0, n=150, share=share)
    other = data.sample(frac=1, random_state=seed).assign(y=lambda d: 1e3 * d["y"] + 5)
    one, two = (segreg.fit(MAP, rows) for rows in (data, other))
    assert same_groups(one.labels, two.labels.sort_index())
    assert (one.correlation is None) == (two.correlation is None)


@pytest.mark.parametrize("terms", ["x", "x + shared(z)", "x + absorb(g)"])
@pytest.mark.parametrize("options", [{}, {"correlation": "field(s, t)"}, {"cuts": {"s": 0.4}}])
def test_every_least_squares_summary_has_the_bound(data, terms, options):
    result = segreg.fit(FORMULA.replace("x", terms), data, **options)
    whitened = " of the whitened fit" if "correlation" in options else ""
    assert f"MSE bound{whitened} (a rate" in prose(result)
    pieces, rank, log_term = 2, len(result.params.columns), np.log(400 / 0.05)
    rate = pieces * (rank + log_term) / 400 + np.sqrt(pieces / 400) * log_term
    assert result.mse_bound().value == pytest.approx(result.sigma**2 * rate)
    assert result.pieces[0].ols.nobs == result.pieces[0].nobs


def test_no_random_effect_is_advised_for_a_handful_of_labels():
    """Classes differ, and each is of one kind. A random effect for the kinds would not help."""
    rng, room = np.random.default_rng(0), np.arange(900) % 90
    data = {"kind": np.array(list("abc"))[room % 3], "x": rng.normal(size=900)}
    data["y"] = room % 3 + rng.normal(size=900)
    text = prose(fit_plain("y ~ x | seg(kind)", data, max_pieces=1))
    assert "clearly dependent" in text
    assert "group(kind)" not in text


@pytest.mark.parametrize("seed", [7, 11])
def test_a_field_does_not_hide_in_the_absorbed_effects(seed):
    """With an endless range in time it is a unit's effect, and the likelihood is flat."""
    result = segreg.fit(IN_SPACE, state_panel(seed, 1.0))
    assert result.n_pieces == 2
    assert result.correlation.ranges["year"] == pytest.approx(-1 / np.log(0.8), rel=0.7)


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("y ~ 1 | seg(a, b)", lambda: mapped(9, n=8000, share=0.05).eval("y = y - x")),
        (SERIES, lambda: stepped(2, n=2000, rho=0.99, nugget=0.8)),
    ],
)
def test_a_faint_field_of_long_range_is_seen(formula, data):
    """A row's nearest neighbours do not show it, and it would pass for several pieces."""
    result = segreg.fit(formula, data())
    assert result.n_pieces == 1
    assert result.correlation.nugget > 0.7


def test_faint_cuts_in_many_rows_are_not_taken_for_a_field():
    data, truth = make_piecewise(layout="grid", seed=33)
    assert segreg.fit(truth.formula, data).n_pieces == fit_plain(truth.formula, data).n_pieces


def test_the_choosing_half_of_an_honest_panel_finds_its_units():
    result = segreg.fit(THRESHOLD, state_panel(0, 1.0, "q > 0", units=30), honest=True)
    assert result.n_pieces == 2
    assert "not in their fit: field(year, by=unit)" in prose(result)
