"""Pieces under the usual size, the best partition of each count, and idle levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from segreg.datasets import make_piecewise
from tests.helpers import fit_plain, prose, same_groups


def positions(formula, data, **options):
    return sorted(fit_plain(formula, data, **options).cuts()["position"])


def noise(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def test_a_kink_in_fourteen_rows():
    # R: segmented::slope(segmented(lm(y ~ x), ~x)) gives 0.994 and 9.989.
    y = [3.1, 4.0, 5.1, 5.9, 7.0, 8.1, 9.0, 19.2, 28.9, 39.1, 49.0, 58.8, 69.1, 79.0]
    result = fit_plain("y ~ x | seg(x)", {"x": np.arange(1.0, 15), "y": y})
    assert_allclose(result.params["x"], [0.994, 9.989], atol=0.03)


@pytest.mark.parametrize("width", [3, 4])
def test_short_pulses_are_found_exactly(width):
    t = np.arange(200)
    data = {"t": t, "y": noise(200) + 20 * ((t >= 60) & ((t - 60) % 80 < width))}
    expected = [59.5, 59.5 + width, 139.5, 139.5 + width]
    assert positions("y ~ 1 | seg(t)", data) == expected


def test_a_late_break_in_a_regression_of_eleven_terms():
    x = np.random.default_rng(1).standard_normal((140, 10))
    data = pd.DataFrame(x).add_prefix("x").assign(t=np.arange(140))
    data["y"] = x.sum(axis=1) + (data["t"] >= 119) * (3 + x[:, 0]) + noise(140)
    assert positions("y ~ . - t | seg(t)", data) == [118.5]


def test_a_late_step_among_monthly_dummies():
    t = np.arange(192)
    data = pd.DataFrame({"t": t, "month": t % 12, "x": noise(192, 1)})
    data["y"] = 2 * np.sin(data["month"]) + data["x"] - 3 * (t >= 169) + noise(192)
    assert positions("y ~ x + C(month) | seg(t)", data) == [pytest.approx(168.5, abs=1)]


def test_a_short_panel():
    data = pd.DataFrame({"unit": np.arange(320) // 8, "t": np.arange(320) % 8, "x": noise(320, 1)})
    data["y"] = 3 * noise(40, 2)[data["unit"]] + data["x"] * (1 + 2 * (data["t"] >= 4)) + noise(320)
    assert positions("y ~ x + C(unit) | seg(t)", data) == [3.5]


@pytest.mark.parametrize("terms", ["1", "x"])
@pytest.mark.parametrize("size", [15, 999])
def test_one_wild_row_is_no_piece(terms, size):
    data = {
        "t": np.arange(200),
        "x": noise(200, 1),
        "y": noise(200) + size * (np.arange(200) == 40),
    }
    assert fit_plain(f"y ~ {terms} | seg(t)", data).n_pieces == 1


def test_the_summary_says_when_the_minimum_decides():
    t = np.arange(100)
    data = {"t": t, "x": noise(100, 1), "y": noise(100) + 8 * (t >= 88), "late": 1 * (t >= 90)}
    assert "min_size=51 rules out every cut" in prose(
        fit_plain("y ~ 1 | seg(t)", data, min_size=51)
    )
    assert "rules out every cut" in prose(fit_plain("y ~ 1 | seg(late)", data, min_size=11))
    assert "Use fewer terms" in prose(fit_plain("y ~ poly(x, 3) | seg(t)", pd.DataFrame(data)[:9]))
    assert "holds a cut of piece 1" in prose(fit_plain("y ~ 1 | seg(t)", data, min_size=15))
    assert "Note" not in prose(fit_plain("y ~ 1 | seg(t)", data, min_size=12))


def test_no_penalty_gives_the_least_error_under_a_limit(boston):
    def rss(pieces, penalty):
        formula = "medv ~ rm + crim + ptratio | seg(lat, lon)"
        options = {"max_pieces": pieces, "penalty": penalty, "min_size": 16}
        return (fit_plain(formula, boston, **options).resid ** 2).sum()

    free = [rss(pieces, 0) for pieces in (3, 4, 5)]
    assert free[0] > free[1] > free[2]
    assert free[1] <= min(rss(4, 1), rss(4, 0.5), 8586)


@pytest.mark.parametrize(("rows", "levels"), [(20_000, 2000), (3000, 100), (600, 150)])
def test_a_categorical_coordinate_without_effect_is_not_cut(rows, levels):
    data, _ = make_piecewise(rows, n_pieces=2, n_coords=1, n_regressors=1, seed=1)
    data["g"] = pd.Categorical(np.random.default_rng(0).integers(0, levels, rows))
    assert set(fit_plain("y ~ x1 | seg(g, s1)", data).cuts()["coordinate"]) == {"s1"}


def test_levels_that_do_differ_are_still_parted():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(0, 200, 4000), "s": rng.random(4000)})
    data["y"] = 4 * (data["g"] % 2) + 3 * (data["s"] > 0.5) + noise(4000)
    result = fit_plain("y ~ 1 | seg(C(g), s)", data)
    assert same_groups(result.locate(data.assign(s=0.1)), data["g"] % 2)
    assert result.n_pieces == 4


@pytest.mark.parametrize("seed", range(3))
def test_a_late_law_is_not_passed_over_for_a_weaker_break_with_more_rows(seed):
    rng, t = np.random.default_rng(seed), np.arange(192)
    data = {"t": t, "month": t % 12, "y": rng.normal(0, 0.3, 12)[t % 12] + rng.normal(0, 0.07, 192)}
    data["y"] -= 0.16 * (t >= 169) + 0.0007 * t
    result = fit_plain("y ~ C(month) | seg(t)", data)
    best = fit_plain("y ~ C(month) | seg(t)", data, n_pieces=result.n_pieces, min_size=13)
    assert result.deviance == pytest.approx(best.deviance)
    assert 160 < result.cuts()["position"].max() < 172


@pytest.mark.parametrize("zeros", [100, 260, 340])
def test_noise_beside_a_run_of_exact_zeros_is_one_piece(zeros):
    t, counts = np.arange(400), []
    for seed in range(10):
        y = np.where(t < zeros, 0, np.random.default_rng(seed).normal(5, 1, 400))
        counts.append(fit_plain("y ~ 1 | seg(t)", {"t": t, "y": y}).n_pieces)
    assert counts.count(2) >= 9
