import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import segreg
from segreg.datasets import make_piecewise
from segreg.search.cost import Settings
from segreg.search.refine.refiner import Refiner
from tests.helpers import (
    engine_input,
    fit_plain,
    rss_and_rank,
    same_groups,
    squared_errors,
    tiling_price,
)

seeds = st.integers(0, 10**6)
LAYOUTS = {
    "rectangles": ({}, 1.7),
    "checkerboard": ({"layout": "checkerboard"}, 2.0),
    "pinwheel": ({"layout": "pinwheel"}, 1.8),
    "boxes": ({"n_pieces": 12, "n_coords": 3}, 1.7),
    "intervals": ({"n_pieces": 8, "n_coords": 1, "n_regressors": 2}, 1.9),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_known_pieces_are_recovered(name):
    design, target = LAYOUTS[name]
    errors, right = [], 0
    for seed in range(5):
        data, truth = make_piecewise(seed=seed, **design)
        result = fit_plain(truth.formula, data)
        errors.append(squared_errors(result, data, truth))
        right += result.n_pieces == truth.n_pieces
        assert result.sigma == pytest.approx(1, abs=0.03)
    assert right >= 4
    assert np.divide(*np.sum(errors, axis=0)) < target


@pytest.mark.parametrize("name", LAYOUTS)
def test_noise_free_data_gives_exactly_the_true_pieces(name):
    data, truth = make_piecewise(3000, sigma=0, seed=7, **LAYOUTS[name][0])
    assert same_groups(fit_plain(truth.formula, data).labels, truth.labels)


def test_idle_coordinates_are_not_cut():
    data, truth = make_piecewise(6000, layout="checkerboard", n_pieces=9)
    data[["a", "b", "c"]] = np.random.default_rng(1).random((6000, 3))
    result = fit_plain("y ~ x1 + x2 | seg(a, s1, b, c, s2)", data)
    assert result.n_pieces == truth.n_pieces
    assert set(result.cuts()["coordinate"]) == {"s1", "s2"}


def test_a_jump_too_faint_for_the_sample_is_found_in_all_rows():
    data, truth = make_piecewise(400_000, n_pieces=1, n_regressors=0)
    data["y"] += 0.035 * (data["s2"] > 0.6)
    (cut,) = fit_plain(truth.formula, data).cuts().itertuples()
    assert cut.coordinate == "s2"
    assert cut.lower < 0.6 < cut.upper


@pytest.mark.parametrize("noise", ["gaussian", "heavy", "uneven"])
def test_one_regime_gives_one_piece(noise):
    single = 0
    for seed in range(40):
        data, truth = make_piecewise(400, n_pieces=1, seed=seed)
        errors = data["y"] - truth.mean
        if noise == "heavy":
            errors = np.random.default_rng([seed, 1]).standard_t(3, 400)
        data["y"] = truth.mean + errors * (1 + 2 * data["s1"] * (noise == "uneven"))
        single += fit_plain(truth.formula, data).n_pieces == 1
    assert single >= (38 if noise == "gaussian" else 36)


def test_the_nile_breaks_after_1898_and_nowhere_else():
    # R: coef(strucchange::breakpoints(Nile ~ 1))
    result = fit_plain("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
    assert result.rectangles["year_upper"].tolist() == [1898.5, np.inf]
    assert result.params["Intercept"].tolist() == pytest.approx([1097.75, 849.9722])


@given(seeds, st.integers(1, 3))
def test_the_cost_never_rises(seed, axes):
    data, _ = make_piecewise(500, n_pieces=7, n_coords=axes, n_regressors=1, seed=seed)
    rows, _ = engine_input(data.filter(like="s").T.round(2), data["x1"], data["y"])
    refiner = Refiner(rows, Settings(min_size=10, unordered=np.zeros(axes, bool)))
    found = refiner.run()
    assert refiner.steps
    assert all(after <= before * (1 + 1e-9) for _, before, after in refiner.steps)
    prss = tiling_price(rows, refiner.cost, found)
    assert found.under(refiner.cost).total(refiner.cost) == pytest.approx(prss)


@given(seeds, st.integers(1, 3), st.integers(1, 80), st.integers(1, 12), st.sampled_from([0.3, 1]))
def test_limits_on_pieces_hold(seed, axes, min_size, max_pieces, penalty):
    data, truth = make_piecewise(400, n_pieces=9, n_coords=axes, n_regressors=1, seed=seed)
    options = {"min_size": min_size, "max_pieces": max_pieces, "penalty": penalty}
    result = fit_plain(truth.formula, data.round(2), **options)
    assert result.rectangles["nobs"].min() >= min_size
    assert result.n_pieces <= max_pieces


@pytest.mark.parametrize("seed", range(5))
def test_two_pieces_are_the_best_single_cut(seed):
    data, truth = make_piecewise(300, n_pieces=6, n_regressors=1, seed=seed)
    z = np.column_stack([np.ones(300), data[["x1", "y"]]])
    best = min(
        rss_and_rank(z[order[:at]])[0] + rss_and_rank(z[order[at:]])[0]
        for order in (data["s1"].argsort(), data["s2"].argsort())
        for at in range(8, 293)
    )
    assert (fit_plain(truth.formula, data, max_pieces=2).resid ** 2).sum() == pytest.approx(best)


def test_max_pieces_is_not_a_truncated_tree():
    data, truth = make_piecewise(3000, layout="checkerboard", n_pieces=4, sigma=0.3)
    data["y"] += 0.4 * (data["s1"] > 0.9)  # The best single cut, and no part of the best four.
    assert (fit_plain(truth.formula, data, max_pieces=4).labels == truth.labels).mean() > 0.98


@pytest.mark.parametrize("options", [{}, {"method": "merge", "stop": 5}])
@given(seed=seeds, ties=st.booleans())
def test_the_partition_ignores_units_offsets_and_order(options, seed, ties):
    data, truth = make_piecewise(600, n_pieces=6, n_regressors=2, sigma=2, seed=seed)
    if ties:
        data[["s1", "s2"]] = data[["s1", "s2"]].round(1)
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: (d["y"] + 50) * 1e-9,
        x1=lambda d: d["x1"] * 1e7,
        x2=lambda d: d["x2"] + 1e4,
        s1=lambda d: np.exp(5 * d["s1"]),
        s2=lambda d: d["s2"] * 1e3 + 1e9,
    )
    one = fit_plain(truth.formula, data, n_jobs=1, **options)
    assert one.labels.equals(
        fit_plain(truth.formula, other, n_jobs=3, **options).labels.sort_index()
    )


def test_refining_ignores_the_direction_and_order_of_coordinates(boston):
    one = fit_plain("medv ~ rm | seg(lat, lon)", boston)
    assert same_groups(one.labels, fit_plain("medv ~ rm | seg(-lon, lat)", boston).labels)


def test_a_large_fit_ignores_row_order_and_threads():
    data, truth = make_piecewise(70_000, n_regressors=1, sigma=4)
    data[["s1", "s2"]] = data[["s1", "s2"]].round(2)
    one = fit_plain(truth.formula, data, n_jobs=1)
    assert one.params.equals(fit_plain(truth.formula, data, n_jobs=4).params)
    assert one.rectangles.equals(fit_plain(truth.formula, data[::-1]).rectangles)


def test_a_huge_jump_does_not_hide_ordinary_ones():
    data, truth = make_piecewise(4000, n_pieces=4, n_coords=1)
    data["y"] += 1e6 * (truth.labels >= 2)
    assert (fit_plain(truth.formula, data).labels == truth.labels).mean() > 0.99


def test_a_step_in_a_dozen_rows_is_found():
    result = fit_plain("y ~ 1 | seg(t)", {"t": np.arange(12), "y": np.arange(12) // 6})
    assert result.rectangles["nobs"].tolist() == [6, 6]
