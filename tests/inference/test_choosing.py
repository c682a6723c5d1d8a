import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import segreg
from segreg import SegregError
from segreg.datasets import load_nile, make_piecewise
from tests.helpers import FORMULA
from tests.simulated import panel


def test_the_path_is_strucchanges():
    """summary(breakpoints(Nile ~ 1, h = 0.15))$RSS; its BIC also counts sigma."""
    result = segreg.fit("flow ~ 1 | seg(year)", load_nile(), min_size=0.15)
    path = result.path()
    assert path.index.tolist() == [1, 2, 3, 4, 5, 6]
    assert_allclose(
        path["deviance"],
        [2835156.8, 1597457.2, 1552923.6, 1538096.5, 1507888.5, 1659993.5],
        rtol=1e-7,
    )
    assert_allclose(
        path["bic"] + np.log(100),
        [1318.2418, 1270.0837, 1276.4667, 1284.7177, 1291.9445, 1310.7652],
        rtol=1e-6,
    )
    assert_allclose(path.loc[2], [result.deviance, result.aic, result.bic])
    assert "min_size=0.15" in str(result.summary())


@pytest.mark.parametrize("count", [1, 3, 7])
def test_n_pieces_gives_exactly_that_many(data, count):
    result = segreg.fit(FORMULA, data, n_pieces=count)
    assert result.n_pieces == count
    assert result.deviance <= 1.02 * segreg.fit(FORMULA, data).path(7)["deviance"][count]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_pieces": 5, "min_size": 0.25}, "no partition into n_pieces=5"),
        ({"n_pieces": 5, "min_size": 0.25, "loss": "huber"}, "no partition into n_pieces=5"),
        ({"n_pieces": 2, "max_pieces": 3}, "fixes the number"),
        ({"n_pieces": 2, "method": "merge"}, "n_pieces is an option of method='refine'"),
        ({"min_size": 1.5}, "share under 1"),
    ],
)
def test_a_count_that_cannot_be_met_says_why(data, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(FORMULA, data, **options)


def test_compare_is_welchs_test_with_holms_adjustment():
    data, _ = make_piecewise(300, n_pieces=3, n_coords=1, n_regressors=0, sigma=2)
    result = segreg.fit("y ~ 1 | seg(s1)", data, n_pieces=3, honest=True)
    table, rows = result.compare("Intercept"), [y for _, y in data["y"].groupby(result.labels)]
    tests = [
        stats.ttest_ind(rows[a], rows[b], equal_var=False)
        for a, b in zip(table["piece_a"], table["piece_b"], strict=True)
    ]
    assert_allclose(table["statistic"], [test.statistic for test in tests])
    assert_allclose(table["p_value"], multipletests([t.pvalue for t in tests], method="holm")[1])


def test_clusters_that_span_pieces_tie_their_coefficients(data, tmp_path):
    data["c"] = np.arange(400) % 20
    options = {"groups": "c", "use_correction": False}
    result = segreg.fit(FORMULA, data, cov_type="cluster", cov_kwds=options)
    member = np.eye(2)[result.labels]
    design = np.c_[member, member * data[["x"]].to_numpy()][:, [0, 2, 1, 3]]
    peer = sm.OLS(data["y"], design).fit(
        cov_type="cluster", cov_kwds=options | {"groups": data["c"]}
    )
    result.save(tmp_path / "model.json")
    for model in (result, segreg.load(tmp_path / "model.json")):
        assert_allclose(model.cov_params(), peer.cov_params())
    assert result.cov_params().columns.equals(result.conf_int().index)


def test_what_users_try_first(data):
    result = segreg.fit(FORMULA, data)
    assert result.formula == FORMULA
    assert_allclose(result.tidy(conf_int=True)[["conf_low", "conf_high"]], result.conf_int())
    assert_allclose(result.conf_int(0.1).loc[1], result.pieces[1].ols.conf_int(0.1))


def test_stability_tells_clear_pieces_from_forced_ones(data):
    clear = segreg.fit(FORMULA, data).stability(12)
    forced = segreg.fit("z ~ x | seg(s, t)", data, n_pieces=3)
    assert clear["jaccard"].min() > 0.95 > 0.75 > forced.stability(12)["jaccard"].mean()
    one, again, other = (forced.stability(4, seed=s, n_jobs=j) for s, j in ((1, 1), (1, 2), (2, 2)))
    assert one.equals(again)
    assert not one.equals(other)


@pytest.mark.slow
def test_stability_draws_whole_units_also_in_other_processes(monkeypatch, capsys):
    result = segreg.fit("y ~ x + absorb(unit) | seg(lat, lon, year)", panel(0, 60, 8, 2))
    alone = result.stability(4, n_jobs=1, progress=True)
    assert "subsample" in capsys.readouterr().err
    monkeypatch.setattr("segreg.inference.path.WORTH_PROCESSES", 0)
    assert result.stability(4, n_jobs=2).equals(alone)


def test_a_correlated_path_passes_through_the_fit_and_levels_off_at_the_truth():
    data, truth = segreg.datasets.make_piecewise(400, n_pieces=3, n_regressors=2, seed=4)
    places = data[["s1", "s2"]].to_numpy()
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 0.15)
    data["y"] += np.linalg.cholesky(covariance) @ np.random.default_rng(4).normal(size=400)
    result = segreg.fit(truth.formula, data, correlation="field(s1, s2)")
    path = result.path(5)
    assert path.index.tolist() == [1, 2, 3, 4, 5]
    assert path["bic"].idxmin() == result.n_pieces == 3
    assert path["aic"][3] == pytest.approx(result.aic, abs=1)


def test_a_correlated_path_finds_an_island_that_the_fit_lacks():
    # Seven tracts, of which most are at the survey's ceiling, take three more cuts.
    data = segreg.datasets.load_boston().sample(frac=0.9, random_state=3)
    formula = "medv ~ rm + crim + ptratio | seg(lat, lon)"
    path = segreg.fit(formula, data, correlation="auto", max_pieces=3).path(6)
    assert path["aic"][6] < path["aic"][3] - 150


@pytest.mark.parametrize("options", [{"family": "quasipoisson"}, {"loss": "huber"}])
def test_the_path_of_a_constant_response_favours_no_cut(options):
    data = {"t": np.arange(40.0), "y": np.ones(40)}
    path = segreg.fit("y ~ 1 | seg(t)", data, **options).path(2)
    assert path["deviance"][1] == 0
    assert not path["aic"][2] < path["aic"][1]
