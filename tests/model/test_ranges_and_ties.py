"""The edges of a family's range, Huber's loss on ties, and the pieces' statsmodels results."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import segreg
from tests.helpers import prose

T = np.arange(400)
FAMILIES, LINKS = sm.families, sm.families.links


def level(y, **options):
    return segreg.fit("y ~ 1 | seg(t)", {"t": T, "y": y}, **options)


@pytest.mark.parametrize("seed", range(3))
def test_huber_has_sane_errors_on_coarse_readings(seed):
    y = np.round(7 + 4 * (T >= 250) + np.random.default_rng(seed).normal(0, 0.5, 400))
    y[::40] = -999
    result = level(y, loss="huber")
    assert_allclose(result.params["Intercept"], [7, 11], atol=0.2)
    assert_allclose(result.bse["Intercept"], 0.6 / np.sqrt([250, 150]), 0.7)
    assert result.pieces[0].result.params.iloc[0] == pytest.approx(result.params.iloc[0, 0], 1e-4)
    assert "over half of the responses are equal" in prose(result)


@pytest.mark.parametrize("seed", range(3))
def test_huber_finds_a_step_in_amounts_that_are_mostly_zero(seed):
    rng = np.random.default_rng(seed)
    y = rng.gamma(2, np.where(T < 200, 1, 10)) * (rng.random(400) < 0.45)
    assert_allclose(level(y, loss="huber").cuts()["position"], [200], atol=15)


def test_huber_seldom_cuts_noise_beside_zeros():
    runs = (np.random.default_rng(seed).normal(3, 1, 400) * (T >= 300) for seed in range(10))
    assert sum(level(y, loss="huber").n_pieces == 2 for y in runs) >= 9


def test_a_scale_of_zero_is_named():
    assert "robust scale is 0" in prose(level(np.where(T % 50, 1.0, 9.0), loss="huber"))


@pytest.mark.parametrize("mean", [0.3, 1.0, 6.0])
@pytest.mark.parametrize("family", ["quasipoisson", FAMILIES.Tweedie(var_power=1.4)])
def test_intervals_cover_small_counts(family, mean):
    y = np.random.default_rng(0).binomial(20, mean / 20, 400)
    limits = level(y, family=family).predict(interval="prediction")
    assert np.mean((limits["lower"] <= y) & (y <= limits["upper"])) > 0.93
    assert limits["upper"].max() < mean + 4 * np.sqrt(mean) + 1


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": T, "x": rng.random(400), "n": rng.integers(1, 9, 400)})
    return data.assign(y=rng.poisson(2 + 4 * data["x"]) + 1)


@pytest.mark.parametrize(
    ("family", "beyond"), [(FAMILIES.Gamma(), 9), (FAMILIES.Poisson(LINKS.Sqrt()), -9)]
)
def test_a_power_link_has_no_mean_past_its_range(counts, family, beyond):
    result = segreg.fit("y ~ x | seg(t)", counts, family=family, n_pieces=1)
    edge = -0.99 * result.params.iloc[0, 0] / result.params.iloc[0, 1]
    with pytest.warns(UserWarning, match="no mean has their linear predictor"):
        found = result.predict({"t": 1, "x": [beyond, edge]}, interval="confidence")
    assert found.loc[0].isna().all()
    assert found["lower"][1] < found["fit"][1] < found["upper"][1]
    assert found["lower"][1] == 0 or found["upper"][1] == np.inf


def test_a_far_out_count_has_an_interval(counts):
    result = segreg.fit("y ~ x | seg(t)", counts, family="poisson", n_pieces=1)
    found = result.predict({"t": 1, "x": [30, 300, 3000]}, interval="prediction")
    assert ((found["lower"] <= found["fit"]) & (found["fit"] <= found["upper"])).all()


@pytest.mark.parametrize("family", ["gamma", "quasipoisson"])
@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_log_link_does_not_depend_on_the_units(family, unit):
    y = np.random.default_rng(0).gamma(6, 1 + 2 * (T > 150))
    usual, other = (level(y * size, family=family) for size in (1, unit))
    assert_allclose(other.bse, usual.bse, 1e-4)
    found, expected = (r.predict(interval="prediction") for r in (other, usual))
    assert_allclose(found["fit"] / unit, expected["fit"], 1e-4)


def test_a_fit_on_its_boundary_is_no_separation(counts):
    y = np.random.default_rng(1).random(400) < np.exp(1.6 * (counts["x"] - 0.9).clip(upper=0))
    family = FAMILIES.Binomial(LINKS.Log())
    result = segreg.fit("y ~ x | seg(t)", counts.assign(y=y), family=family, n_pieces=1)
    assert "at a limit of their range" in prose(result)
    assert "no finite estimate" not in prose(result)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "binomial", "weights": "n"},
        {"loss": "huber", "cov_type": "HC1"},
    ],
)
def test_a_piece_result_predicts_from_a_frame_and_has_our_errors(counts, options):
    if "weights" in options:
        counts["y"] = np.random.default_rng(0).binomial(counts["n"], counts["x"]) / counts["n"]
    result = segreg.fit("y ~ np.sqrt(x) | seg(t)", counts, n_pieces=1, **options)
    peer = result.pieces[0].result
    assert_allclose(peer.predict(counts[["t", "x"]]), result.predict(counts), 1e-5)
    assert_allclose(peer.bse, result.bse.loc[0], 1e-4)
    assert "np.sqrt(x)" in str(peer.summary())
    assert "loss" in options or peer.aic == pytest.approx(result.aic)


def test_a_piece_that_statsmodels_cannot_fit_gives_our_error(counts, monkeypatch):
    def fail(*_, **__):
        raise ValueError("NaN, inf or invalid value detected in weights")

    monkeypatch.setattr(sm.GLM, "fit", fail)
    with pytest.raises(segreg.SegregError, match="statsmodels cannot fit piece 0"):
        _ = level(counts["y"], family="gamma").pieces[0].result
