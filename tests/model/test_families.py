import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.datasets import make_piecewise
from tests.helpers import fit_plain, prose, same_groups, two_regimes
from tests.simulated import draw, in_family

links = sm.families.links
FAMILIES = {
    "binomial": ("binomial", sm.families.Binomial()),
    "poisson": ("poisson", sm.families.Poisson()),
    "quasipoisson": ("quasipoisson", sm.families.Poisson()),
    "gamma": ("gamma", sm.families.Gamma(links.Log())),
    "probit": ("binomial", sm.families.Binomial(links.Probit())),
    "cloglog": ("binomial", sm.families.Binomial(links.CLogLog())),
    "negative binomial": ("quasipoisson", sm.families.NegativeBinomial(alpha=0.4)),
    "root": ("poisson", sm.families.Poisson(links.Sqrt())),
}


def two_rates(kind, n=1200, seed=0):
    data = two_regimes(n, seed).assign(c=np.arange(n) % 31, x=lambda d: d["x"].clip(-2, 2))
    eta = np.where(data["s"] < 0.4, -0.5 + 0.5 * data["x"], 1 - 0.5 * data["x"]) + np.log(data["z"])
    return data.assign(y=draw(kind, eta.to_numpy(), np.random.default_rng([seed, 1])) * 1.0)


@pytest.mark.filterwarnings("ignore:cov_type not fully", "ignore:The Sqrt link")
@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "cluster", "HAC"])
@pytest.mark.parametrize("name", FAMILIES)
def test_each_piece_is_the_glm_of_its_rows(name, kind):
    data, family = two_rates(FAMILIES[name][0]), FAMILIES[name][1]
    if name == "root":
        root = np.where(data["s"] < 0.4, 3 + 0.5 * data["x"], 5 - data["x"]) + np.log(data["z"])
        data["y"] = np.random.default_rng(0).poisson(root**2)
    keywords = {"cluster": {"groups": "c"}, "HAC": {"maxlags": 2}}.get(kind)
    result = segreg.fit(
        "y ~ x + offset(log(z)) | seg(s)",
        data,
        family=name if name == FAMILIES[name][0] else family,
        weights="w",
        n_pieces=2,
        cov_type=kind,
        cov_kwds=keywords,
    )
    deviance = 0
    for piece, rows in data.groupby(result.labels):
        model = sm.GLM(
            rows["y"], sm.add_constant(rows["x"]), family, np.log(rows["z"]), var_weights=rows["w"]
        )
        own = {"groups": rows["c"]} if kind == "cluster" else keywords
        peer = model.fit(
            tol=1e-13, scale="X2" if name == "quasipoisson" else None, cov_type=kind, cov_kwds=own
        )
        for ours in (result.params.loc[piece], result.pieces[piece].result.params):
            assert_allclose(ours, peer.params, rtol=1e-6)
        for ours in (result.bse.loc[piece], result.pieces[piece].result.bse):
            assert_allclose(ours, peer.bse, rtol=1e-6)
        assert_allclose(result.fittedvalues[rows.index], peer.fittedvalues, rtol=1e-5)
        deviance += peer.deviance
    assert result.deviance == pytest.approx(deviance)


def test_counts_match_r():
    """glm(y ~ x + offset(log(e)), poisson); predict(se.fit = TRUE); rstandard; cooks.distance."""
    data = {"x": np.arange(10), "e": np.arange(10) % 3 + 1, "y": [1, 3, 2, 4, 5, 11, 4, 14, 25, 9]}
    result = segreg.fit("y ~ x + offset(log(e)) | seg(x)", data, family="poisson", n_pieces=1)
    assert_allclose(
        [*result.params.loc[0], *result.bse.loc[0]],
        [-0.10040474, 0.27386892, 0.33361657, 0.049250556],
        rtol=1e-5,
    )
    line = result.glance().iloc[0]
    assert_allclose(
        [line["deviance"], line["null_deviance"], result.aic],
        [4.2249117, 40.47338, 43.699361],
        rtol=1e-6,
    )
    assert_allclose(
        result.augment().loc[3, ["std_resid", "cooks_d"]].tolist(),
        [1.2508202, 0.09071128],
        rtol=1e-4,
    )
    limits = result.predict({"x": [4], "e": [2]}, interval="confidence", scale="link")
    assert_allclose(
        [limits["fit"][0], (limits["upper"] - limits["fit"])[0] / 1.959964],
        [1.6882181, 0.16268253],
        rtol=1e-5,
    )
    assert "z value Pr(>|z|)" in prose(result)


def test_proportions_equal_their_trials_row_by_row():
    rows = two_rates("binomial").assign(s=lambda d: d["s"].round(1), x=lambda d: d["x"].round())
    table = rows.groupby(["s", "x"], as_index=False)["y"].agg(["mean", "size"])
    short = segreg.fit("mean ~ x | seg(s)", table, family="binomial", weights="size")
    for response in (rows["y"], rows["y"] > 0, np.where(rows["y"], "yes", "no")):
        long = segreg.fit("y ~ x | seg(s)", rows.assign(y=response), family="binomial")
        pd.testing.assert_frame_equal(long.tidy(), short.tidy(), rtol=1e-6)
    assert "success is y = yes" in prose(long)


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"loss": "huber"}])
def test_shared_terms_are_fitted_with_all_pieces(options):
    data = two_rates("poisson")
    result = segreg.fit(
        "y ~ x + shared(z) | seg(s)", data, n_pieces=2, cov_type="nonrobust", **options
    )
    member = np.eye(2)[result.labels]
    design, at = np.c_[member, member * data[["x"]].to_numpy(), data["z"]], [[0, 2, 4], [1, 3, 4]]
    y = data["y"].to_numpy()
    peer = (
        sm.RLM(y, design).fit(conv="coefs", tol=1e-12)
        if "loss" in options
        else sm.GLM(y, design, sm.families.Poisson()).fit()
    )
    assert_allclose([result.params, result.bse], [peer.params[at], peer.bse[at]], rtol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "quasipoisson", "gamma"])
@pytest.mark.parametrize("pieces", [1, 4])
def test_the_true_pieces_come_back(family, pieces):
    data, formula = in_family(family, 1, 4000, pieces, spread=1.0)
    result = segreg.fit(formula, data, family=family)
    assert result.n_pieces == pieces
    assert (result.structure_test().pvalue < 0.01) == (pieces > 1)
    assert prose(result).count("Note") == prose(result).count("had no say in the pieces")
    cuts = result.cuts()
    assert (cuts["upper"] - cuts["lower"] < 0.1).all()
    for cut in cuts.itertuples():
        faces = data.groupby("box")[cut.coordinate].min()
        assert faces.between(cut.lower - 0.002, cut.upper + 0.002).any()
    errors = [
        np.mean((result.predict(shrink=s, scale="link") - data["eta"]) ** 2) for s in (False, True)
    ]
    assert errors[1] < 1.1 * errors[0] < 0.1


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "gamma", "binomial"])
def test_prediction_intervals_hold_new_rows(family):
    result = segreg.fit("y ~ x + offset(log(z)) | seg(s)", two_rates(family), family=family)
    new = two_rates(family, 4000, seed=1)
    limits = result.predict(new, interval="prediction", alpha=0.1)
    # Limits on whole numbers hold more than they promise; those on 0 and 1, nearly all.
    most = {"gamma": 0.93, "binomial": 1.0}.get(family, 0.99)
    assert 0.88 < new["y"].between(limits["lower"], limits["upper"]).mean() <= most
    far = new.assign(x=500.0)
    assert result.augment(far)["guarded"].all()
    # Far out, the guard leaves the slope of one piece.
    pooled = segreg.fit(
        "y ~ x + offset(log(z)) | seg(s)", two_rates(family), family=family, n_pieces=1
    )
    rise = result.predict(far.assign(x=510.0), scale="link") - result.predict(far, scale="link")
    assert_allclose(rise / 10, pooled.params["x"][0], atol=0.01)


def test_a_piece_of_zeros_and_separation_are_named():
    rng, t = np.random.default_rng(0), np.arange(300)
    with pytest.warns(RuntimeWarning, match="in piece 0 the response is all zeros"):
        result = segreg.fit(
            "y ~ 1 | seg(t)", {"t": t, "y": rng.poisson(4.0 * (t >= 100))}, family="poisson"
        )
    assert result.rectangles["nobs"].tolist() == [100, 200]
    assert "No finite estimate: the response is all zeros." in prose(result)
    assert result.predict({"t": [5]}, shrink=True)[0] < 1e-6
    x = rng.standard_normal(300)
    data = {"t": t, "x": x, "y": np.where(t < 150, x > 0, rng.random(300) < 0.5)}
    with pytest.warns(RuntimeWarning, match="in piece 0 .*separation"):
        assert segreg.fit("y ~ x | seg(t)", data, family="binomial").n_pieces == 2


def test_the_wrong_family_draws_a_note():
    formula = "y ~ x + offset(log(z)) | seg(s)"
    assert 'family="negativebinomial"' in prose(
        fit_plain(formula, two_rates("quasipoisson"), family="poisson")
    )
    assert 'family="binomial"' in prose(fit_plain("y ~ x | seg(s)", two_rates("binomial")))


@pytest.mark.parametrize(
    ("family", "value"), [("binomial", 2), ("binomial", 0.5), ("poisson", -1), ("gamma", 0)]
)
def test_a_response_out_of_range_is_an_error_that_names_the_row(family, value):
    data = two_rates(family, 50).set_axis([f"r{k}" for k in range(50)])
    data.loc["r17", "y"] = value
    with pytest.raises(SegregError, match=rf"'y' is {value} at index r17"):
        segreg.fit("y ~ x | seg(s)", data, family=family)


def test_huber_is_the_rlm_of_each_piece(data):
    data.loc[::37, "y"] = -999
    result = segreg.fit(
        "y ~ x + offset(z / 9) | seg(s, t)", data, loss="huber", weights="w", cov_type="nonrobust"
    )
    clean = data["y"] > -999
    assert same_groups(result.labels[clean], data["s"][clean] < 0.4)
    for piece, rows in data.groupby(result.labels):
        roots = np.sqrt(rows["w"])
        model = sm.RLM(
            (rows["y"] - rows["z"] / 9) * roots, sm.add_constant(rows["x"]).mul(roots, axis=0)
        )
        peer, own = model.fit(conv="coefs", tol=1e-12), result.pieces[piece].result
        assert_allclose([result.params.loc[piece], own.params], [peer.params] * 2, rtol=1e-6)
        assert_allclose([result.bse.loc[piece], own.bse], [peer.bse] * 2, rtol=1e-6)
    assert 'loss="huber"' in prose(segreg.fit("y ~ x | seg(s, t)", data))
    assert "far from all others" not in prose(result)


def test_huber_loses_little_to_missing_value_codes():
    data, truth = make_piecewise(4000, n_pieces=6, n_regressors=2, seed=2)
    dirty = data.assign(y=data["y"].mask(np.arange(4000) % 50 == 0, -999))
    fits = segreg.fit(truth.formula, data), segreg.fit(truth.formula, dirty, loss="huber")
    clean, robust = (np.mean((fit.fittedvalues - truth.mean) ** 2) for fit in fits)
    assert fits[1].n_pieces == 6
    assert robust < 1.6 * clean


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"loss": "huber"}, {"n_pieces": 3}])
def test_many_rows_begin_on_a_sample_and_end_at_the_fit_of_all(options):
    data, formula = in_family("poisson", 1, 110_000, 3)
    options = {"family": "poisson"} | options if "n_pieces" in options else options
    if "loss" in options:
        data["y"] = data["eta"] + np.random.default_rng(0).standard_t(2, len(data)) / 4
    result = segreg.fit(formula, data, **options)
    assert result.n_pieces == 3
    assert pd.crosstab(result.labels, data["box"]).max(axis=1).sum() > 0.998 * len(data)
    rows = data[result.labels == 0]
    x = sm.add_constant(rows[["x1", "x2"]])
    peer = (
        sm.RLM(rows["y"], x) if "loss" in options else sm.GLM(rows["y"], x, sm.families.Poisson())
    )
    assert_allclose(result.params.loc[0], peer.fit(tol=1e-12).params, rtol=1e-5)
