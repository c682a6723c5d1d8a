import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg.datasets import make_piecewise
from segreg.inference.cut_intervals import critical_value
from tests.helpers import FORMULA, fit_plain, rss_and_rank, two_regimes


@pytest.mark.slow
def test_honest_intervals_cover_where_ordinary_ones_do_not():
    hits = {True: [], False: []}
    for seed in range(50):
        data, truth = make_piecewise(1000, n_pieces=1, n_regressors=1, seed=seed)
        for honest in (True, False) if seed < 5 else (True,):
            result = fit_plain(truth.formula, data, honest=honest, penalty=0.25, seed=seed)
            limits, target = result.conf_int(), np.tile(truth.params.loc[0], result.n_pieces)
            hits[honest] += list((limits["lower"] <= target) & (target <= limits["upper"]))
    assert len(hits[True]) > 1500
    assert 0.93 < np.mean(hits[True]) < 0.97
    assert np.mean(hits[False]) < 0.85


def test_the_estimating_half_has_no_say_in_the_partition(data):
    formula = "y ~ x | seg(s, g)"
    result = segreg.fit(formula, data, honest=True, penalty=0.2)
    used = result.labels.index
    assert result.nobs == len(used) == 200
    assert "Honest inference: 200 rows chose" in str(result.summary())
    peer = smf.ols("y ~ x", data.loc[used][result.labels == 0]).fit()
    assert_allclose([result.params.loc[0], result.bse.loc[0]], [peer.params, peer.bse])
    assert not used.equals(segreg.fit(formula, data, honest=True, seed=1).labels.index)
    data.loc[used, "y"] = np.random.default_rng(0).standard_normal(200)
    assert result.rectangles.equals(segreg.fit(formula, data, honest=True, penalty=0.2).rectangles)


def test_clusters_go_whole_to_one_half(data):
    data["cluster"] = np.arange(400) % 23
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    used = segreg.fit(FORMULA, data, honest=True, **options).labels.index
    assert 180 < len(used) < 220
    assert set(data.loc[used, "cluster"]).isdisjoint(data.drop(used)["cluster"])
    with pytest.raises(segreg.SegregError, match="more clusters"):
        segreg.fit(FORMULA, data.assign(cluster=1), honest=True, **options)


@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_every_honest_piece_keeps_enough_rows(seed, axes, merge):
    data, truth = make_piecewise(500, n_coords=axes, n_regressors=1, seed=seed)
    options = {"method": "merge", "stop": 12} if merge else {"penalty": 0.1, "min_size": 9}
    result = fit_plain(truth.formula, data, honest=True, seed=seed, **options)
    assert result.rectangles["nobs"].min() >= (4 if merge else 9)
    assert np.isfinite(result.bse).all(axis=None)
    lower, upper = (
        result.rectangles.filter(like=end).clip(0, 1).to_numpy() for end in ("lower", "upper")
    )
    assert (upper - lower).prod(axis=1).sum() == pytest.approx(1)


def test_a_cut_interval_inverts_the_likelihood_ratio():
    assert critical_value(0.05) == pytest.approx(7.35, abs=0.005)
    data = two_regimes(noise=4).sort_values("s")
    result = segreg.fit("y ~ x | seg(s)", data)
    z = np.column_stack([np.ones(400), data[["x", "y"]]])
    rss = np.array([rss_and_rank(z[:at])[0] + rss_and_rank(z[at:])[0] for at in range(3, 398)])
    overall = rss.min() / 396
    variance = max((p.ols.ssr + 5 * overall) / (p.ols.df_resid + 5) for p in result.pieces)
    plausible = 3 + np.flatnonzero(rss <= rss.min() + critical_value(0.05) * variance)
    (cut,) = result.cuts().itertuples()
    assert [cut.lower, cut.upper] == data["s"].iloc[[plausible[0] - 1, plausible[-1]]].tolist()
    assert (cut.pieces_below, cut.pieces_above) == ((0,), (1,))
    assert result.cuts(alpha=0.5).loc[0, "upper"] <= cut.upper


def test_cut_intervals_cover():
    hits = []
    for seed in range(60):
        cuts = segreg.fit(FORMULA, two_regimes(300, seed, noise=2.5)).cuts()
        hits += [cut.lower <= 0.4 <= cut.upper for cut in cuts.itertuples()]
    assert len(hits) >= 60
    assert np.mean(hits) >= 0.92


def test_a_pinwheel_has_four_cuts():
    data, truth = make_piecewise(3000, layout="pinwheel", sigma=0.3)
    cuts = segreg.fit(truth.formula, data).cuts()
    assert_allclose(cuts["position"], [0.31, 0.68, 0.31, 0.68], atol=0.005)


@pytest.mark.slow
def test_the_structure_test_keeps_its_level_under_uneven_variance():
    pvalues = []
    for seed in range(150):
        data, truth = make_piecewise(150, n_pieces=1, n_coords=1, n_regressors=1, seed=seed)
        data["y"] = truth.mean + (data["y"] - truth.mean) * (1 + 2 * data["s1"])
        pvalues.append(segreg.fit(truth.formula, data).structure_test().pvalue)
    assert 0.01 < np.mean(np.array(pvalues) <= 0.05) < 0.1
    assert 0.4 < np.mean(pvalues) < 0.6


def test_the_structure_test_notices_a_checkerboard():
    data, truth = make_piecewise(1000, layout="checkerboard", sigma=1.5)
    result = segreg.fit(truth.formula, data, max_pieces=1)
    assert result.structure_test().pvalue <= 0.01
    reversed_rows = segreg.fit(truth.formula, data[::-1]).structure_test()
    assert reversed_rows.statistic == pytest.approx(result.structure_test().statistic)


def test_the_structure_test_allows_for_clusters():
    rng = np.random.default_rng(0)
    data = two_regimes(1200).assign(site=np.arange(1200) // 20)
    data["s"] = rng.random(60)[data["site"]]
    data["y"] = rng.standard_normal(60)[data["site"]] + rng.standard_normal(1200)
    clustered = fit_plain("y ~ 1 | seg(s)", data, cov_type="cluster", cov_kwds={"groups": "site"})
    assert fit_plain("y ~ 1 | seg(s)", data).structure_test().pvalue < 0.01
    assert clustered.structure_test().pvalue > 0.05
