import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg.datasets import make_piecewise
from tests.helpers import CLASSIC, FORMULA, fit_plain, two_regimes


def test_intervals_match_r(boston):
    # R: predict(lm(medv ~ rm + crim, b, weights = dis), new, interval = ..., weights = 1)
    result = fit_plain("medv ~ rm + crim | seg(lat)", boston, max_pieces=1, weights="dis")
    new = {"rm": [5, 7], "crim": [1, 20], "lat": 42}
    prediction = [[-7.733048956434, 29.185427807897], [6.422366638744, 43.411681152582]]
    confidence = [[9.706342573706, 11.746036277757], [23.384394454846, 26.449653336480]]
    for interval, expected in (("prediction", prediction), ("confidence", confidence)):
        found = result.predict(new, interval=interval)
        assert_allclose(found["fit"], [10.726189425731, 24.917023895663], rtol=1e-10)
        assert_allclose(found[["lower", "upper"]], expected, rtol=1e-9)


def test_prediction_intervals_use_each_pieces_own_noise():
    data = two_regimes(24_000, noise=0)
    data["y"] += np.where(data["s"] < 0.4, 0.2, 1) * np.random.default_rng(1).standard_normal(
        24_000
    )
    new = data[4000:]
    limits = segreg.fit(FORMULA, data[:4000]).predict(new, interval="prediction")
    covered = new["y"].between(limits["lower"], limits["upper"]).groupby(new["s"] < 0.4).mean()
    assert covered.between(0.93, 0.97).all()


@given(st.floats(-300, 300))
def test_the_guard_follows_its_formula(x):
    data = two_regimes()
    result, own = segreg.fit(FORMULA, data), data[data["s"] < 0.4]
    away = x - own["x"].mean()
    leverage = 1 / len(own) + away**2 / ((own["x"] - own["x"].mean()) ** 2).sum()
    plain = np.polyval(np.polyfit(own["x"], own["y"], 1), x)
    safe = own["y"].mean() + away * np.polyfit(data["x"], data["y"], 1)[0]
    weight, new = 1 / max(leverage, 1) ** 2, {"x": x, "s": 0.1, "t": 0.5}
    assert_allclose(result.predict(new), weight * plain + (1 - weight) * safe, atol=1e-7)
    assert_allclose(result.predict(new, guard=False), plain, atol=1e-7)
    wide, usual = (
        result.predict(new, interval="confidence", guard=g).iloc[0] for g in (True, False)
    )
    assert wide["lower"] <= usual["lower"] + 1e-9 < usual["upper"] <= wide["upper"] + 1e-9


def test_a_level_absent_from_a_piece_is_predicted_through_the_guard(data):
    data.loc[(data["s"] < 0.45) & (data["g"] == "c"), "g"] = "a"
    data["y"] += 5 * (data["g"] == "c")
    result = segreg.fit("y ~ x + g | seg(s)", data)
    pooled = segreg.fit("y ~ x + g | seg(s)", data, max_pieces=1)
    own, new = data[result.labels == 0], {"x": 0.0, "g": ["c", "a"], "s": 0.1}
    expected = own["y"].mean() + pooled.predict(new)[0] - pooled.predict(own).mean()
    found = result.predict(new, interval="confidence")
    assert_allclose(found["fit"][0], expected)
    assert (found["upper"] - found["lower"]).to_numpy() @ [1, -10] > 0


@pytest.mark.parametrize("weights", [None, "dis"])
@pytest.mark.parametrize(
    "options", [{"penalty": 0.3, "min_size": 15}, {"method": "merge", "stop": 9}]
)
def test_the_guard_leaves_training_rows_alone(boston, options, weights):
    result = segreg.fit(f"medv ~ {CLASSIC} | seg(lstat, rm)", boston, weights=weights, **options)
    assert result.params.isna().any(axis=None)
    assert_allclose(result.predict(boston), result.fittedvalues, rtol=1e-9)
    assert_allclose(result.predict(shrink=True), result.predict(shrink=True, guard=False))


def test_the_guard_leaves_one_piece_alone(data):
    result = fit_plain("y ~ 0 + x | seg(s)", data, max_pieces=1)
    assert_allclose(result.predict({"x": 1e4, "s": 0}), 1e4 * result.params.loc[0, "x"])


def test_guard_and_shrinkage_beat_one_ols_on_held_out_rows(boston):
    errors, formula = [], f"medv ~ {CLASSIC} | seg(lstat, rm)"
    for _, test in boston.groupby(np.random.default_rng(1).permutation(506) % 5):
        result, one = (
            segreg.fit(formula, boston.drop(test.index), max_pieces=k) for k in (None, 1)
        )
        fits = result.predict(test, shrink=True), result.predict(test), one.predict(test)
        errors.append([((fit - test["medv"]) ** 2).mean() for fit in fits])
    shrunk, guarded, ols = np.mean(errors, axis=0)
    assert shrunk < 1.05 * guarded
    assert guarded < ols


def test_shrunk_params_are_behind_shrunk_predictions(data):
    result = segreg.fit("y ~ x + z | seg(s)", data.assign(z=data["z"] + 100))
    x = np.column_stack([np.ones(400), data["x"], data["z"] + 100])
    assert_allclose(
        result.predict(shrink=True), (x * result.shrunk_params.loc[result.labels]).sum(axis=1)
    )


def test_shrinkage_pools_a_shared_slope_and_keeps_a_real_difference():
    data, truth = make_piecewise(4000, n_regressors=1, n_pieces=12)
    data["z"] = np.random.default_rng(1).standard_normal(4000)
    result = segreg.fit("y ~ x1 + z | seg(s1, s2)", data.assign(y=data["y"] + data["z"]))
    assert result.shrunk_params["z"].std() < 0.75 * result.params["z"].std()
    assert result.shrunk_params["x1"].std() > 0.9 * truth.params["x1"].std()
