"""Numbers that claim to be those of R, pyfixest or statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from tests.helpers import fit_plain, prose

COUNTS = pd.DataFrame(
    {"t": np.arange(14), "c": [50, 62, 66, 85, 88, 115, 120, 104, 110, 85, 88, 70, 73, 55]}
)


def panel():
    rng, i = np.random.default_rng(0), np.arange(320)
    data = pd.DataFrame({"u": i // 16, "t": i % 16, "x": rng.normal(size=320)})
    mean = np.exp(1 + 0.3 * data["x"] + 1.5 * (data["t"] >= 8))
    return data.assign(w=rng.integers(1, 6, 320), y=1 + rng.poisson(rng.gamma(5, mean / 5)))


@pytest.mark.parametrize(
    ("family", "expected"),
    [  # R: rstudent(m)[c(1, 7)], for glm(c ~ t, family) and MASS::glm.nb(c ~ t)
        ("poisson", [-4.200402, 3.920967]),
        ("quasipoisson", [-1.810354, 1.647924]),
        ("gamma", [-1.951600, 1.520163]),
        ("negativebinomial", [-1.923919, 1.543191]),
    ],
)
def test_studentised_residuals_are_rs(family, expected):
    influence = (
        fit_plain("c ~ t | seg(t)", COUNTS, family=family, max_pieces=1).diagnostics().influence
    )
    assert_allclose(influence["student_resid"][[0, 6]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "options", "expected"),
    [  # R: glm(formula, family, weights)$null.deviance
        ("c ~ 0 + t", {"family": "poisson"}, 8131.0),
        ("c ~ 0 + t + offset(np.log(t + 20))", {"family": "poisson"}, 1184.191),
        ("I(c / 200) ~ 0 + t", {"family": "binomial", "weights": [200] * 14}, 210.2676),
    ],
)
def test_the_null_deviance_without_an_intercept_is_rs(formula, options, expected):
    result = fit_plain(f"{formula} | seg(t)", COUNTS, max_pieces=1, **options)
    assert_allclose(result.glance()["null_deviance"], expected, rtol=1e-5)


def test_robust_errors_count_the_effects_of_an_absorbed_poisson():
    data = panel().assign(pair=np.arange(320) // 2)
    hc0, hc1, hc2, hc3 = (
        fit_plain(
            "y ~ x + absorb(pair) | seg(t)", data, family="poisson", max_pieces=1, cov_type=f"HC{k}"
        ).bse["x"][0]
        for k in range(4)
    )
    assert hc1 == pytest.approx(hc0 * np.sqrt(320 / 159))  # As pyfixest.fepois(vcov="hetero").
    assert 1.3 * hc0 < hc2 < hc3


def test_maketables_rmse_is_pyfixests():
    result = fit_plain("y ~ x + absorb(u) | seg(t)", panel(), max_pieces=1)
    assert result.__maketables_stat__("rmse") == pytest.approx(np.sqrt((result.resid**2).mean()))


@pytest.mark.parametrize(
    "model", [{}, {"loss": "huber"}, {"family": "gamma"}, {"family": "negativebinomial"}]
)
@pytest.mark.parametrize(
    ("kind", "keywords"),
    [
        ("HC1", None),
        ("cluster", {"groups": "u"}),
        ("cluster", {"groups": ["u", "t"]}),
        ("HAC", {"maxlags": 2, "time": "t"}),
    ],
)
def test_a_pieces_result_has_the_fits_numbers(model, kind, keywords):
    options = {"weights": "w", "n_pieces": 2, "cov_type": kind, "cov_kwds": keywords} | model
    result = fit_plain("y ~ x | seg(t)", panel(), **options)
    peer, rows = result.pieces[1].result, result.labels == 1
    assert_allclose(peer.conf_int(), result.conf_int().loc[1], rtol=1e-4)
    assert_allclose(np.log(peer.pvalues), np.log(result.pvalues.loc[1]), rtol=1e-3)
    for fitted in (peer.fittedvalues, peer.predict()):
        assert_allclose(fitted, result.fittedvalues[rows], rtol=1e-4)


def test_dask_drops_rows_with_no_cluster_in_a_categorical():
    data = panel()
    data["g"] = data["u"].astype("category").where(data.index != 5)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}, "max_pieces": 1}
    lazy, eager = (
        fit_plain("y ~ x | seg(t)", d, **options) for d in (dd.from_pandas(data, 2), data)
    )
    assert_allclose(lazy.bse, eager.bse)


@pytest.mark.parametrize("correlation", ["group(u)", "field(t, by=u)"])
@pytest.mark.parametrize("family", ["poisson", "binomial", "negativebinomial"])
def test_separation_is_named_under_a_correlation(correlation, family):
    data = panel().assign(closed=np.arange(320) % 3 == 0)
    data["y"] = (data["y"] > 6 if family == "binomial" else data["y"]) * ~data["closed"]
    options = {"family": family, "correlation": correlation, "max_pieces": 1}
    with pytest.warns(RuntimeWarning, match="separation"):
        segreg.fit("y ~ closed | seg(t)", data, **options)
    assert "separation" not in prose(segreg.fit("y ~ x | seg(t)", data, **options))


@pytest.mark.parametrize("correlation", ["auto", None])
def test_events_with_an_exposure_are_not_overdispersed(correlation):
    rng = np.random.default_rng(0)
    time, end = rng.weibull(0.7, 600), rng.uniform(0, 2, 600)
    data = {"event": 1 * (time < end), "time": np.minimum(time, end), "age": rng.random(600)}
    formula = "event ~ 1 + offset(np.log(time)) | seg(age)"
    result = segreg.fit(formula, data, family="poisson", correlation=correlation)
    assert result.correlation is None
    assert "overdispersion" not in prose(result)
