"""Untidy noise makes no pieces and hides none."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg.selection import selecting
from segreg.selection.weights import CLIP, clearest, fit_variance, tame_limits
from tests.helpers import counted, prose
from tests.untidy import NOISES, beside_a_loud_stretch, loud_series, pulse, untidy

fit = partial(segreg.fit, n_jobs=1)
UNTIDY = list(NOISES)[1:]


def positions(result):
    return result.cuts()["position"].tolist()


@pytest.mark.parametrize("noise", UNTIDY)
@pytest.mark.parametrize("model", ["plain", "absorbed"])
def test_a_placebo_is_one_piece_and_its_twin_two(noise, model):
    for change, pieces in ((0.0, 1), (0.5, 2)):
        counts = [fit(*untidy(seed, change, noise, model)).n_pieces for seed in range(3)]
        assert counts.count(pieces) >= 2, (change, counts)


@pytest.mark.parametrize("noise", ["Proportional to x", "One -999 in y", "One -999 in x"])
@pytest.mark.parametrize("options", [{}, {"correlation": "field(a, b)"}])
def test_the_same_under_a_field(noise, options):
    for change, pieces in ((0.0, 1), (1.0, 2)):
        assert fit(*untidy(0, change, noise, "field", 600), **options).n_pieces == pieces


@pytest.mark.slow
@pytest.mark.parametrize("part", ["own noise", "shocks", "whole"])
def test_a_loud_stretch_of_a_persistent_series_makes_no_pieces(part):
    jump = {375.5} if part == "whole" else set()  # A field that is multiplied does jump there.
    for change, expected in ((0.0, set()), (5.0, {199.5})):
        results = (fit("y ~ 1 | seg(t)", loud_series(seed, change, part)) for seed in range(5))
        found = [set(positions(result)) - jump for result in results]
        assert found.count(expected) >= 4, (change, found)


def test_a_step_that_brings_louder_noise_is_not_taken_for_the_noise():
    for seed in range(4):
        is_late, shocks = np.arange(200) >= 140, np.random.default_rng(seed).normal(size=200)
        y = 15 + 60 * is_late + np.cumsum(shocks * np.where(is_late, 4, 1))
        assert 139.5 in positions(fit("y ~ 1 | seg(t)", {"t": np.arange(200), "y": y}))


def test_a_loud_strip_does_not_hide_the_field_in_the_rest_of_a_map():
    assert [fit(*untidy(seed, 0.0, "A loud strip", "field")).n_pieces for seed in (5, 6)] == [1, 1]


def test_outliers_in_small_pieces_beside_other_small_pieces_are_clipped():
    assert [fit(*untidy(seed, 0.0, "t(2)", "field")).n_pieces for seed in (101, 111)] == [1, 1]


@pytest.mark.parametrize("options", [{"loss": "huber"}, {"regimes": True}, {"max_pieces": 2}])
@pytest.mark.parametrize("noise", ["Proportional to x", "One -999 in x"])
def test_the_same_with_other_options(noise, options):
    result = fit(*untidy(1, 0.6, noise), **options)
    assert positions(result) == pytest.approx([0.4], abs=0.05)


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_wild_value_hides_no_change_in_counts(column):
    data = untidy(0)[1]
    means = np.exp(1 + data["x"] * (0.2 + 0.3 * (data["a"] > 0.4)))
    data["y"] = np.random.default_rng(0).poisson(means)
    data.loc[7, column] = 999
    result = fit("y ~ x | seg(a, b)", data, family="poisson", correlation=None)
    assert positions(result) == pytest.approx([0.4], abs=0.05)


@pytest.mark.parametrize("noise", UNTIDY)
def test_the_reported_fit_has_all_rows_and_no_search_weights(noise):
    formula, data = untidy(0, 0.8, noise)
    result = fit(formula, data)
    expected = [smf.ols("y ~ x", rows).fit().params for _, rows in data.groupby(result.labels)]
    assert_allclose(result.params, expected, rtol=1e-8)


def test_the_summary_says_what_the_search_did(tmp_path):
    fit(*untidy(0, 0.8, "Proportional to x")).save(tmp_path / "model.json")
    text = prose(segreg.load(tmp_path / "model.json"))
    assert "weighted the rows for a variance that goes with x" in text
    assert "for heavy tails" in prose(fit(*untidy(0, 0.8, "t(2)")))
    text = prose(fit(*untidy(0, 0.8, "One -999 in x")))
    assert "Row 7 is far from all others" in text
    assert "The search set such rows aside" in text


def test_clean_data_is_searched_once(monkeypatch):
    searches = counted(monkeypatch, selecting, "find_partition")
    for seed in range(20):
        fit(*untidy(seed, 1.0, n=400), correlation=None)
    assert len(searches) <= 22


def test_a_wild_row_outside_the_sample_is_set_aside():
    formula, data = untidy(0, 0.1, "One -999 in x", n=40_000)
    assert positions(fit(formula, data)) == pytest.approx([0.4], abs=0.05)


def test_a_loud_stretch_hides_no_step_elsewhere():
    found = [positions(fit("y ~ 1 | seg(t)", beside_a_loud_stretch(seed))) for seed in range(10)]
    assert found.count([99.5]) >= 8


@pytest.mark.parametrize("terms", ["1", "t"])
@pytest.mark.parametrize("height", [12, 1e4])
@pytest.mark.parametrize("width", [1, 2, 3, 5])
def test_a_pulse_needs_three_rows(terms, height, width):
    expected = [79.5, 79.5 + width] if width >= 3 else []
    assert positions(fit(f"y ~ {terms} | seg(t)", pulse(0, width, height))) == expected


def test_min_size_admits_a_shorter_pulse():
    assert positions(fit("y ~ 1 | seg(t)", pulse(0, 2, 50), min_size=2)) == [79.5, 81.5]


@pytest.mark.parametrize("spike", [[50.0], [25.0, 50.0]])
def test_a_spike_at_the_end_starts_no_trend(spike):
    y = np.r_[np.zeros(100 - len(spike)), spike]
    assert fit("y ~ t | seg(t)", {"t": np.arange(100), "y": y}).n_pieces == 1


def test_no_piece_rests_on_one_row_of_a_rare_dummy():
    for seed in range(5):
        data = untidy(seed, n=600)[1].assign(rare=lambda d: d.index % 100 == 0)
        data.loc[300, "y"] += 12
        assert fit("y ~ x + rare | seg(a, b)", data).n_pieces == 1


@pytest.mark.parametrize("loss", [None, "huber"])
def test_one_anomalous_year_hides_no_bend(loss):
    year, found = np.arange(1990, 2014), []
    for seed in range(8):
        y = -0.01 * np.minimum(year - 2003, 0) + np.random.default_rng(seed).normal(0, 0.004, 24)
        data = {"year": year, "y": y - 0.1 * (year == 2011)}
        found.append(positions(fit("y ~ year | seg(year)", data, continuous=True, loss=loss)))
    assert sum(bends == pytest.approx([2003], abs=2.5) for bends in found) >= 7


def test_rare_events_are_not_taken_for_outliers():
    t = np.arange(2000)
    y = np.random.default_rng(0).random(2000) < np.where(t < 1000, 0.01, 0.12)
    result = fit("y ~ 1 | seg(t)", {"t": t, "y": 1.0 * y}, correlation=None)
    assert positions(result) == pytest.approx([1000], abs=60)


@settings(max_examples=5)
@given(st.integers(0, 1000), st.sampled_from(UNTIDY))
def test_the_pieces_ignore_row_order_and_units(seed, noise):
    formula, data = untidy(seed, 1.0, noise, n=400)
    other = data.sample(frac=1, random_state=0).eval("y = 1e3 * y + 5").eval("x = x / 50 - 1")
    one, two = (fit(formula, rows, correlation=None) for rows in (data, other))
    assert one.labels.equals(two.labels.sort_index())


def test_the_variance_function_is_the_true_one():
    rng = np.random.default_rng(0)
    x, group = rng.lognormal(size=20_000), rng.integers(3, size=20_000)
    truth = (1 + x) * 4.0**group
    squares = truth * rng.normal(size=20_000) ** 2
    found = fit_variance(lambda v: np.minimum(squares / v, CLIP**2), [x, group], np.ones(20_000))
    assert np.abs(np.log(found / truth)).mean() < 0.06


@pytest.mark.parametrize("kind", ["numbers", "ties", "labels"])
def test_the_test_of_the_variance_keeps_its_level(kind):
    rng = np.random.default_rng(0)
    values = {"numbers": rng.lognormal(size=300), "labels": np.arange(300) % 4}
    values["ties"] = np.sort(values["numbers"].round(1))
    draws = np.minimum(rng.normal(size=(600, 300)) ** 2, CLIP**2)
    alarms = [clearest(squares, {kind: values[kind]}, 0.05) == kind for squares in draws]
    assert 0.02 < np.mean(alarms) < 0.08


def test_only_values_beyond_a_wide_gap_are_wild():
    rng = np.random.default_rng(0)
    columns = {"code": rng.normal(size=1000), "skewed": rng.lognormal(size=1000), "rare": 0.0}
    table = pd.DataFrame(columns).to_numpy(copy=True)
    table[:30, 0], table[30, 0], table[:2, 2] = -999, -99, 1
    limits = tame_limits(table)
    assert limits[0, 0] == table[31:, 0].min()
    assert np.isfinite(limits).sum() == 1
