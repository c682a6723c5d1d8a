"""`cuts=`, against the regression with interactions."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from segreg.sklearn import SegmentedRegressor
from tests.helpers import prose
from tests.placebos import series

CUTS = {"t": [30, 60], "lat": [0.5]}
ERRORS = {
    "classical": {"cov_type": "nonrobust"},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "g"}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
}


def rows(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": np.arange(n) % 100, "lat": rng.random(n), "x": rng.normal(size=n)})
    data = data.assign(z=rng.normal(size=n), g=rng.integers(0, 40, n), w=rng.uniform(1, 2, n))
    data["y"] = data["x"] * (1 + 0.3 * (data["t"] >= 30)) + data["z"] + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(1 + data["y"] / 5))
    return data.assign(cell=2 * np.digitize(data["t"], [30, 60]) + (data["lat"] >= 0.5))


def in_statsmodels(options, data):
    if options.get("cov_type") == "cluster":
        return {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}, "use_t": True}
    return options | {"use_t": True}


def alike(peer, cells=6):
    """Restrict each cell's intercept and slope to the first's."""
    names, unit = list(peer.params.index), np.eye(len(peer.params))
    return np.array(
        [
            unit[names.index(f"C(cell)[{k}]{term}")] - unit[names.index(f"C(cell)[0]{term}")]
            for k in range(1, cells)
            for term in ("", ":x")
        ]
    )


def by_cell(values):
    return np.array([[values[f"C(cell)[{k}]{term}"] for term in ("", ":x")] for k in range(6)])


@pytest.mark.filterwarnings("ignore:HAC counts lags in rows")
@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("shared", [False, True])
def test_it_is_the_interacted_regression_and_its_f_test(errors, shared):
    data, options = rows(), ERRORS[errors]
    formula = f"y ~ x{' + shared(z)' * shared} | seg(t, lat)"
    result = segreg.fit(formula, data, cuts=CUTS, weights="w", **options)
    peer = smf.wls(f"y ~ 0 + C(cell) + C(cell):x{' + z' * shared}", data, weights=data["w"])
    peer = peer.fit(**in_statsmodels(options, data))
    for name in ("params", "bse", "pvalues"):
        ours = getattr(result, name)[["Intercept", "x"]]
        assert_allclose(ours, by_cell(getattr(peer, name)), 1e-8)
    test, expected = result.structure_test(), peer.f_test(alike(peer))
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue], 1e-8)
    assert (result.df_resid, result.aic) == (peer.df_resid, pytest.approx(peer.aic))


def test_counts_get_the_chi_squared_test():
    data = rows()
    result = segreg.fit("count ~ x | seg(t, lat)", data, cuts=CUTS, family="poisson")
    peer = smf.glm("count ~ 0 + C(cell) + C(cell):x", data, family=sm.families.Poisson())
    peer = peer.fit(tol=1e-13)
    test, expected = result.structure_test(), peer.wald_test(alike(peer), scalar=True)
    assert_allclose(result.bse, by_cell(peer.bse), 1e-6)
    assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue], 1e-6)
    assert "chi-squared" in str(test)


def test_huber_has_one_scale():
    data = rows()
    result = segreg.fit("y ~ x | seg(t, lat)", data, cuts=CUTS, loss="huber")
    peer = smf.rlm("y ~ 0 + C(cell) + C(cell):x", data).fit(conv="coefs", tol=1e-12)
    assert_allclose(result.params, by_cell(peer.params), atol=1e-5)


def test_absorbed_effects_give_the_f_test_of_their_dummies():
    data = rows()
    result = segreg.fit("y ~ x + absorb(g) | seg(t, lat)", data, cuts=CUTS)
    whole, cut = (smf.ols(f"y ~ {x} + C(g)", data).fit() for x in ("x", "C(cell) * x"))
    test = result.structure_test()
    assert_allclose([test.statistic, test.pvalue, test.df[0]], cut.compare_f_test(whole), 1e-8)


def test_cuts_may_come_in_any_order_and_more_than_once(data):
    pieces = segreg.fit("y ~ x | seg(s)", data, cuts={"s": [0.7, 0.3, 0.7]}).rectangles
    assert pieces["s_upper"].tolist() == [0.3, 0.7, np.inf]
    assert pieces["nobs"].tolist() == np.bincount(np.digitize(data["s"], [0.3, 0.7])).tolist()


def test_the_test_keeps_its_digits_far_from_zero():
    data = rows()
    near, far = (
        segreg.fit("y ~ x | seg(t)", data.assign(x=data["x"] + shift), cuts={"t": 30})
        for shift in (0, 1e6)
    )
    assert far.structure_test().statistic == pytest.approx(near.structure_test().statistic, 1e-7)


@pytest.mark.slow
def test_the_test_has_its_size_under_a_correlation():
    options = {"cuts": {"t": 100}, "correlation": "field(t)"}
    tests = [segreg.fit("y ~ 1 | seg(t)", series(seed), **options) for seed in range(40)]
    assert sum(result.structure_test().pvalue < 0.05 for result in tests) <= 5


@pytest.mark.parametrize("errors", ["classical", "HC1", "cluster"])
@pytest.mark.parametrize("flat", [None, "first", "last"])
@pytest.mark.parametrize("effects", ["", " + absorb(g)"])
def test_given_knots_are_a_linear_spline(errors, flat, effects):
    # The last piece has a single value, so only its neighbour tells its slope.
    data, options, knots = rows(), ERRORS[errors], [30, 60.5, 98.5]
    formula = f"y ~ t + shared(x){effects} | seg(t)"
    result = segreg.fit(formula, data, cuts={"t": knots}, continuous=True, flat=flat, **options)
    ends = [-np.inf, *knots, np.inf]
    sloped = [k for k in range(4) if k != {None: -1, "first": 0, "last": 3}[flat]]
    data = data.assign(**{f"s{k}": data["t"].clip(ends[k], ends[k + 1]) for k in sloped})
    names = [f"s{k}" for k in sloped]
    peer = smf.ols(f"y ~ x + {' + '.join(names)}{' + C(g)' * bool(effects)}", data)
    peer = peer.fit(**in_statsmodels(options, data))
    assert_allclose(result.fittedvalues, peer.fittedvalues, 1e-7)
    assert_allclose(result.params["t"][sloped], peer.params[names], 1e-7)
    assert result.df_resid == peer.df_resid
    if not (effects and errors == "cluster"):  # Effects within clusters are not counted.
        assert_allclose(result.bse["t"][sloped], peer.bse[names], 1e-7)
    assert_allclose(result.augment()["leverage"], peer.get_influence().hat_matrix_diag, 1e-6)
    if not flat and errors == "classical":
        expected = peer.f_test("s0 = s1, s1 = s2, s2 = s3").fvalue
        assert result.structure_test().statistic == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("errors", ["classical", "HC1", "cluster"])
def test_dask_gives_the_same(errors, monkeypatch):
    monkeypatch.setattr("segreg.distributed.scanning.SAMPLE_ROWS", 1000)
    monkeypatch.setattr("segreg.distributed.scanning.FEWEST_ROWS", 500)
    data = rows(6000)
    lazy, eager = (
        segreg.fit("y ~ x | seg(t, lat)", frame, cuts=CUTS, **ERRORS[errors])
        for frame in (dd.from_pandas(data, 3), data)
    )
    assert "a sample of" in str(lazy.summary())
    assert_allclose(lazy.tidy().iloc[:, 2:], eager.tidy().iloc[:, 2:], 1e-7)
    assert lazy.structure_test().statistic == pytest.approx(eager.structure_test().statistic)
    with pytest.raises(segreg.SegregError, match="outside the data"):
        segreg.fit("y ~ x | seg(t)", dd.from_pandas(data, 3), cuts={"t": 500})


@pytest.mark.parametrize(
    "cut", ["2020-02-01", datetime.date(2020, 2, 1), np.datetime64("2020-02-01")]
)
@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_a_date_begins_its_piece(cut, zone):
    data = rows(100).assign(day=pd.date_range("2020", periods=100, tz=zone))
    result = segreg.fit("y ~ x | seg(day)", data, cuts={"day": cut})
    assert [piece.nobs for piece in result.pieces] == [31, 69]
    assert result.pieces[1].rule == "day >= 2020-02-01"


def test_levels_that_are_named_begin_a_piece():
    data = rows().assign(region=lambda d: np.array(list("dacb"))[d["g"] % 4])
    each = segreg.fit("y ~ x | seg(region)", data, cuts={"region": list("abcd")})
    assert [piece.rule for piece in each.pieces] == [f"region = {level}" for level in "abcd"]
    two = segreg.fit("y ~ x | seg(region)", data, cuts={"region": "c"})
    assert two.pieces[0].rule == "region in {a, b}"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": {"t": [100]}}, "t at 100 is outside the data"),
        ({"cuts": {"t": [0]}}, "t at 0 is outside the data"),
        ({"cuts": {"t": [30.2, 30.8]}}, "no rows where 30.2 <= t < 30.8"),
        ({"cuts": {"time": [30]}}, "not in seg"),
        ({"cuts": {"t": ["2020-01-01"]}}, "holds numbers"),
        ({"cuts": {"t": [np.nan]}}, "holds numbers"),
        ({"cuts": [30]}, "must be a dict"),
        ({"cuts": {"t": np.arange(5000) / 50}}, "the limit is"),
        ({"cuts": {"t": 30}, "n_pieces": 2}, "no search for n_pieces"),
        ({"cuts": {"t": 30}, "honest": True}, "need no search"),
    ],
)
def test_bad_cuts_are_refused(options, message):
    with pytest.raises(segreg.SegregError, match=message):
        segreg.fit("y ~ x | seg(t)", rows(), **options)


def test_nothing_speaks_of_a_search(tmp_path):
    result = segreg.fit("y ~ x + z | seg(t)", rows(), cuts={"t": 30})
    text = prose(result)
    assert "Wald test" in text
    assert "honest" not in text
    assert "rectangles as given" not in text
    assert len(result.compare("x")) == 1  # A warning would fail the test.
    assert result.cuts()[["position", "lower", "upper"]].to_numpy().tolist() == [[30, 30, 30]]
    result.save(tmp_path / "model.json")
    assert segreg.load(tmp_path / "model.json").structure_test() == result.structure_test()


def test_uneven_noise_gets_robust_errors():
    data = rows().assign(y=lambda d: d["z"] * (1 + (d["t"] >= 30)))
    own, named = (
        segreg.fit("y ~ x | seg(t)", data, cuts={"t": 30}, cov_type=kind) for kind in (None, "HC3")
    )
    assert_allclose(own.bse, named.bse)


@pytest.mark.parametrize("key", ["t", 0])
def test_the_estimator_takes_cuts(key):
    data = rows()
    model = SegmentedRegressor(["t"], ["x"], cuts={key: [30]}).fit(data[["t", "x"]], data["y"])
    assert model.results_.pieces[0].rule == "t < 30"
