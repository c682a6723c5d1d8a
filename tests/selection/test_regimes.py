"""`regimes=True`, against known shapes and against statsmodels on each regime's rows."""

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose
from sklearn.metrics import adjusted_rand_score

import segreg
from segreg.sklearn import SegmentedRegressor
from tests.helpers import fit_plain, prose
from tests.placebos import BY_UNIT, IN_SPACE, state_panel
from tests.shapes import FORMULA, TERMS, shaped

PEER = "y ~ x1 + x2 + x3"


def regimes_of_rows(result):
    return result.regimes[result.labels].to_numpy()


@pytest.fixture(scope="module")
def island():
    data = shaped("An island", 1, n=1500)[0]
    return segreg.fit(FORMULA, data, regimes=True), data


@pytest.mark.parametrize(
    ("shape", "agreement"),
    [("An L", 0.98), ("An island", 0.98), ("A disc", 0.88), ("A diagonal", 0.88)],
)
def test_two_regimes_of_any_shape_are_found_and_fit_better(shape, agreement):
    found = []
    for seed in range(100, 107):
        data = shaped(shape, seed)[0]
        tied, plain = (fit_plain(FORMULA, data, regimes=option) for option in (True, False))
        errors = [np.mean((r.fittedvalues - data["mean"]) ** 2) for r in (tied, plain)]
        score = adjusted_rand_score(data["regime"], regimes_of_rows(tied))
        found.append((tied.n_regimes, score, errors[0] / errors[1]))
    count, score, ratio = np.median(found, axis=0)
    assert count == 2
    assert score > agreement
    assert ratio < 0.9


@pytest.mark.parametrize(("shape", "count"), [("Six boxes", 6), ("One regime", 1)])
def test_pieces_that_differ_stay_apart(shape, count):
    fits = [segreg.fit(FORMULA, shaped(shape, seed)[0], regimes=True) for seed in range(6)]
    assert [result.n_regimes for result in fits] == [count] * 6


def test_each_regime_is_ols_on_its_rows_and_each_piece_keeps_its_own(island):
    result, data = island
    assert (result.n_regimes, result.n_pieces) == (2, 5)
    for piece, regime in result.regimes.items():
        peer = smf.ols(PEER, data[regimes_of_rows(result) == regime]).fit()
        assert_allclose(result.params.loc[piece], peer.params)
        assert_allclose(result.bse.loc[piece], peer.bse)
        own = smf.ols(PEER, data[result.labels == piece]).fit()
        assert_allclose(result.pieces[piece].ols.params, own.params)
        assert result.pieces[piece].nobs == own.nobs
    assert result.df_resid == len(data) - 2 * 4 - 4
    assert_allclose(np.diag(result.cov_params()), result.bse.to_numpy().ravel() ** 2)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        (" + shared(z)", {}),
        (" + absorb(g)", {}),
        ("", {"loss": "huber"}),
        ("", {"honest": True}),
        ("", {"correlation": "field(a, b)"}),
        ("", {"correlation": "group(g)"}),
        ("", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        ("", {"n_pieces": 3}),
        ("", {"max_pieces": 3, "min_size": 100}),
    ],
)
def test_it_works_with_every_model(terms, options, tmp_path):
    data = shaped("An L", 3, n=1200)[0].assign(g=np.arange(1200) % 40, z=np.cos(np.arange(1200)))
    result = segreg.fit(f"{PEER}{terms} | seg(a, b)", data, regimes=True, **options)
    assert (result.n_pieces, result.n_regimes) == (3, 2)
    assert adjusted_rand_score(data["regime"][result.labels.index], regimes_of_rows(result)) > 0.95
    result.save(tmp_path / "model.json", data=True)
    loaded = segreg.load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(result.summary())
    assert_allclose(
        *(r.predict(data, interval="prediction", shrink=True) for r in (loaded, result))
    )
    cuts = result.cuts()
    assert ((cuts["lower"] - 0.02 < 0.5) & (cuts["upper"] + 0.02 > 0.5)).all()


def test_counts_are_one_glm_in_each_regime():
    data = shaped("An L", 3, n=1500, kind="counts")[0]
    result = segreg.fit(FORMULA, data, regimes=True, family="poisson")
    assert result.n_regimes == 2
    peer = smf.glm(PEER, data[regimes_of_rows(result) == 0], family=sm.families.Poisson()).fit()
    assert_allclose(result.bse.loc[0], peer.bse, 1e-5)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.2]))
def test_a_baseline_that_returns_is_one_regime(seed, noise):
    t = np.arange(250)
    y = 3.0 * (t // 50 % 2) + np.random.default_rng(seed).normal(0, noise, 250)
    result = segreg.fit("y ~ 1 | seg(t)", {"t": t, "y": y}, regimes=True, penalty=2)
    assert result.regimes.tolist() == [0, 1, 0, 1, 0]


def test_a_noisy_regime_is_joined_at_its_own_noise_level():
    t, counts = np.arange(600), []
    for seed in range(20):
        is_loud = t // 60 % 2
        y = 8.0 * is_loud + np.random.default_rng(seed).normal(size=600) * (0.3 + 2 * is_loud)
        counts.append(segreg.fit("y ~ 1 | seg(t)", {"t": t, "y": y}, regimes=True).n_regimes)
    assert counts.count(2) >= 15


def test_many_given_cells_that_are_alike_are_one_regime():
    t, counts = np.arange(1000), []
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=1000) + 2 * (t // 20 == 7) * (seed % 2)
        options = {"regimes": True, "cuts": {"t": t[20::20]}}
        result = segreg.fit("y ~ 1 | seg(t)", {"t": t, "y": y}, **options)
        counts.append((result.n_pieces, result.n_regimes))
    assert counts == [(50, 1), (50, 2)] * 5


@pytest.mark.slow
def test_a_clustered_panel_stays_one_regime():
    fits = [segreg.fit(IN_SPACE, state_panel(s), regimes=True, **BY_UNIT) for s in range(5)]
    assert [result.n_regimes for result in fits] == [1] * 5


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1"}])
def test_a_large_dask_frame_is_joined_by_its_sums(options, monkeypatch):
    monkeypatch.setattr("segreg.distributed.scanning.SAMPLE_ROWS", 2000)
    monkeypatch.setattr("segreg.distributed.scanning.FEWEST_ROWS", 1000)
    data = shaped("An island", 1, n=8000)[0]
    result = segreg.fit(FORMULA, dd.from_pandas(data, 3), regimes=True, **options)
    assert "a sample of" in str(result.summary())
    assert result.n_regimes == 2
    regimes = result.augment(dd.from_pandas(data.drop(columns="regime"), 2))["regime"].compute()
    assert_allclose(result.bse.loc[0], smf.ols(PEER, data[regimes == 0]).fit(**options).bse)


def test_the_tables_name_the_regime(island):
    result, data = island
    expected = result.regimes.tolist()
    assert result.tidy().groupby("piece")["regime"].first().tolist() == expected
    assert result.rectangles["regime"].tolist() == expected
    assert result.to_geodataframe(x="a", y="b")["regime"].tolist() == expected
    for rows in (result.augment(), result.augment(data[[*TERMS, "a", "b"]])):
        assert (rows["regime"] == regimes_of_rows(result)).all()
    assert len(result.compare("x1")) == 1
    text = prose(result)
    assert text.count("Estimate") == 2
    assert "Regime 0: 4 pieces" in text
    assert all(piece.rule in text for piece in result.pieces)
    assert result.stability(3)["jaccard"].min() > 0.9
    assert len(result.diagnostics().by_piece) == 5
    assert result.path(5)["bic"].idxmin() == 5


def test_without_the_option_each_piece_is_its_own(island):
    result = segreg.fit(FORMULA, island[1])
    expected = pd.Series(range(5), name="regime").rename_axis("piece")
    pd.testing.assert_series_equal(result.regimes, expected)
    assert result.n_regimes == 5
    assert "regime" not in [*result.tidy(), *result.augment(), *result.rectangles]


def test_a_map_draws_only_the_border_between_regimes(island):
    ax = island[0].plot()
    (borders,) = [c for c in ax.collections if isinstance(c, LineCollection)]
    length = sum(np.abs(end - start).sum() for start, end in borders.get_segments())
    assert length == pytest.approx(2, abs=0.15)
    assert sorted(text.get_text() for text in ax.texts) == ["0", "1"]
    for kind in ("coef", "forest", "residuals"):
        island[0].plot(kind)
    plt.close("all")


def test_the_estimator_takes_regimes(island):
    data = island[1]
    model = SegmentedRegressor(["a", "b"], TERMS, regimes=True)
    assert model.fit(data[[*TERMS, "a", "b"]], data["y"]).results_.n_regimes == 2
