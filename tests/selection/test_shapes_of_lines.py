from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import segreg
from segreg import SegregError

MEANS = {
    "middle": lambda x: 5 + 2 * np.maximum(4 - x, 0) + 3 * np.maximum(x - 7, 0),
    "ends": lambda x: 1 + 2 * np.clip(x, 3, 7),
    "plateau": lambda x: 2 * np.minimum(x, 4),
    "origin": lambda x: 2 * x - 3 * np.maximum(x - 6, 0),
}
CLASSICAL = {"continuous": True, "correlation": None, "cov_type": "nonrobust"}


def shaped(shape, seed=1, n=120):
    rng = np.random.default_rng(seed)
    x, w = np.round(rng.uniform(1, 10, n), 2), np.round(rng.normal(size=n), 2)
    y = np.round(MEANS[shape](x) + 0.5 * w + rng.normal(0, 0.8, n), 2)
    return pd.DataFrame({"x": x, "w": w, "y": y})


# Each line has R's estimates and then its standard errors: the slopes, w, and the knots.
NLS = {
    # nls(y ~ a + b1 * pmin(x - k1, 0) + b2 * pmax(x - k2, 0) + c * w)
    ("middle", "x", "middle"): (
        [-2.0651152, 2.9480363, 0.55438462, 3.8169210, 7.08736453],
        [0.1437668, 0.1481742, 0.06718021, 0.1174601, 0.08865463],
    ),
    # nls(y ~ a + b * pmin(pmax(x, k1), k2) + c * w), which stops just short of a knot on a row
    ("ends", "x", "ends"): (
        [2.17679357, 0.56829672, 3.137272, 6.7499882],
        [0.09664191, 0.06710316, 0.109965, 0.1099602],
    ),
    # nls(y ~ b * pmin(x, k1) + c * w)
    ("plateau", "0 + x", "last"): (
        [1.93791330, 0.54584213, 4.09921818],
        [0.04063247, 0.06704511, 0.09535925],
    ),
    # nls(y ~ b1 * pmin(x, k1) + b2 * pmax(x - k1, 0) + c * w)
    ("origin", "x - 1", None): (
        [1.98645564, -1.18198676, 0.57434607, 6.11230903],
        [0.02252638, 0.09849027, 0.06768413, 0.08079552],
    ),
}


@pytest.mark.parametrize(("shape", "line", "flat"), NLS)
def test_a_constrained_line_is_nls(shape, line, flat, tmp_path):
    formula = f"y ~ {line} + shared(w) | seg(x)"
    result = segreg.fit(formula, shaped(shape), flat=flat, **CLASSICAL)
    sloping, cuts = result.params["x"] != 0, result.cuts()
    for table, knots, expected in zip(
        (result.params, result.bse), ("position", "std_error"), NLS[shape, line, flat], strict=True
    ):
        found = [*table["x"][sloping], table["w"][0], *cuts[knots]]
        np.testing.assert_allclose(found, expected, rtol=1e-3 if shape == "ends" else 1e-6)
    assert (cuts["lower"] < cuts["position"]).all()
    assert (cuts["position"] < cuts["upper"]).all()
    result.save(tmp_path / "model.json")
    loaded = segreg.load(tmp_path / "model.json")
    assert loaded.formula == formula
    assert str(loaded.summary()) == str(result.summary())


@pytest.mark.parametrize("seed", range(3))
def test_no_two_knots_fit_a_dose_response_better(seed):
    data = shaped("ends", seed, 30)
    result = segreg.fit("y ~ x | seg(x)", data, flat="ends", min_size=3, **CLASSICAL)
    places = np.sort(data["x"])[2:-2] + 1e-3
    best = min(
        sm.OLS(data["y"], sm.add_constant(data["x"].clip(*pair))).fit().ssr
        for pair in combinations(places, 2)
        if data["x"].between(*pair).sum() >= 3 and pair[1] < places[-1]
    )
    assert result.deviance <= best


@pytest.mark.parametrize("term", ["x", "I(-x)"])
def test_the_origin_may_lie_in_any_piece(term):
    x = np.linspace(-6, 6, 90)
    y = np.clip(x, -3, 2) + np.random.default_rng(0).normal(0, 0.1, 90)
    result = segreg.fit(f"y ~ 0 + {term} | seg(x)", {"x": x, "y": y}, continuous=True, flat="ends")
    np.testing.assert_allclose(result.cuts()["position"], [-3, 2], atol=0.15)
    at_origin = result.predict({"x": [0.0]}, interval="confidence")
    np.testing.assert_allclose(at_origin, 0, atol=1e-9)


def test_a_straight_line_through_the_origin_is_lm():
    data = shaped("origin").query("x < 6")
    result = segreg.fit("y ~ 0 + x | seg(x)", data, **CLASSICAL)
    expected = sm.OLS(data["y"], data["x"]).fit()
    assert result.n_pieces == 1
    assert result.df_resid == expected.df_resid
    np.testing.assert_allclose(
        [result.params["x"], result.bse["x"]], [expected.params, expected.bse]
    )


def test_given_bends_of_counts_are_a_glm():
    data = shaped("middle")
    data["y"] = np.random.default_rng(0).poisson(np.exp(MEANS["middle"](data["x"]) / 4))
    options = {"family": "poisson", "flat": "middle", "cuts": {"x": [4, 7]}}
    result = segreg.fit("y ~ x | seg(x)", data, **options, **CLASSICAL)
    ramps = sm.add_constant(np.c_[data["x"].clip(upper=4), data["x"].clip(lower=7)])
    expected = sm.GLM(data["y"], ramps, sm.families.Poisson()).fit()
    np.testing.assert_allclose(result.params["x"][::2], expected.params[1:], rtol=1e-6)
    np.testing.assert_allclose(result.bse["x"][::2], expected.bse[1:], rtol=1e-4)


@pytest.mark.parametrize("options", [{"n_pieces": 2}, {"max_pieces": 2}, {"cuts": {"x": [4]}}])
def test_a_flat_middle_has_three_pieces(options):
    with pytest.raises(SegregError, match="two bends and three pieces"):
        segreg.fit("y ~ x | seg(x)", shaped("middle"), continuous=True, flat="middle", **options)
