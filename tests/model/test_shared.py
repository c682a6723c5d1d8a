import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import segreg
from segreg import SegregError
from segreg.storage.files import checksum
from tests.helpers import autoregressive, fit_plain, prose, same_groups, two_regimes
from tests.simulated import panel

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
ROBUST = {
    "nonrobust": None,
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3")),
    "cluster": {"groups": "c"},
    "HAC": {"maxlags": 3},
}


def interacted(result, rows, varying, shared):
    """Return the full design, and each (piece, term)'s column in it."""
    member = np.eye(result.n_pieces)[result.locate(rows)]
    design = np.column_stack(
        [(member[:, :, None] * varying[:, None]).reshape(len(rows), -1), shared]
    )
    own = np.arange(member.shape[1] * varying.shape[1]).reshape(member.shape[1], -1)
    return design, np.c_[own, np.tile(own.size + np.arange(shared.shape[1]), (len(own), 1))]


@pytest.mark.parametrize("kind", ROBUST)
def test_shared_terms_equal_ols_on_the_interacted_design(data, kind):
    data = data.assign(y=data["y"] + 3 * data["z"] + (data["g"] == "b"), c=np.arange(400) % 23)
    options = {"weights": "w", "cov_type": kind, "cov_kwds": ROBUST[kind]}
    result = segreg.fit("y ~ x + shared(z + g) | seg(s, t)", data, **options)
    assert same_groups(result.labels, data["s"] < 0.4)
    shared = np.c_[data["z"], data["g"] == "b", data["g"] == "c"]
    design, at = interacted(result, data, np.c_[np.ones(400), data["x"]], shared)
    keywords = {"groups": data["c"]} if kind == "cluster" else ROBUST[kind]
    peer = sm.WLS(data["y"].to_numpy(), design, data["w"]).fit("qr", kind, keywords, True)
    assert_allclose([result.params, result.bse], [peer.params[at], peer.bse[at]], rtol=1e-8)
    assert_allclose(result.pvalues, peer.pvalues[at], rtol=1e-6)
    assert_allclose(
        result.cov_params(), peer.cov_params()[np.ix_(at.ravel(), at.ravel())], atol=1e-12
    )
    limits = peer.get_prediction(design, weights=1).conf_int(obs=True)
    found = result.predict(data, interval="prediction")[["lower", "upper"]]
    assert_allclose(found, limits, atol=0.06 * (kind == "cluster"))  # Ours has fewer degrees then.
    assert_allclose(result.pieces[1].ols.params, result.params.loc[1, ["Intercept", "x"]])
    assert (result.df_resid, result.llf) == (peer.df_resid - 1, pytest.approx(peer.llf))


def test_a_shared_intercept_leaves_the_slopes_their_origin(data):
    data["y"] = 5 + data["z"] * np.where(data["s"] < 0.4, 1, 3) + 0.1 * data["x"]
    result = segreg.fit("y ~ z + shared(1) | seg(s)", data)
    design, at = interacted(result, data, data[["z"]].to_numpy(), np.ones((400, 1)))
    peer = sm.OLS(data["y"].to_numpy(), design).fit()
    assert_allclose(result.params[["z", "Intercept"]], peer.params[at])
    assert_allclose(result.bse[["z", "Intercept"]], peer.bse[at])
    assert_allclose(result.predict(data, shrink=True), peer.fittedvalues, atol=0.02)
    influence = peer.get_influence()
    assert_allclose(result.augment()["std_resid"], influence.resid_studentized_internal)


def test_shared_terms_are_listed_once(data):
    result = segreg.fit("y ~ . + shared(z, w) - s - t - g | seg(s)", data)
    assert result.tidy()["term"].tolist() == ["Intercept", "x"] * 2 + ["z", "w"]
    assert result.tidy()["piece"].isna().tolist() == [False] * 4 + [True] * 2
    assert str(result.summary()).count("\nz ") == 1
    assert result._model.options.search.min_size == 3


@settings(max_examples=12)
@given(st.integers(0, 10_000))
def test_two_cuts_with_shared_terms_are_the_optimum_by_brute_force(seed):
    rng, t = np.random.default_rng(seed), np.arange(36)
    shared = np.c_[np.cumsum(rng.standard_normal(36)), t % 2]
    y = shared @ [0.5, 1] + np.repeat(rng.standard_normal(3), 12) + 0.7 * rng.standard_normal(36)
    data = {"t": t, "w": shared[:, 0], "odd": shared[:, 1], "y": y}
    result = segreg.fit("y ~ shared(w + odd) | seg(t)", data, n_pieces=3, min_size=4)
    pairs = [(a, b) for a, b in combinations(range(4, 33), 2) if b - a >= 4]
    best = min(
        np.linalg.lstsq(np.c_[t**0, t >= a, t >= b, shared], y, rcond=None)[1][0] for a, b in pairs
    )
    assert result.deviance == pytest.approx(best)


def test_a_step_is_found_behind_a_shared_trend():
    data = autoregressive(0.0, n=200).assign(y=lambda d: d["y"] + 1.6 * (d["t"] >= 100))
    cuts = segreg.fit("y ~ shared(t) | seg(t)", data).cuts()
    assert len(cuts) == 1
    assert cuts["lower"][0] < 99.5 < cuts["upper"][0]


def test_shared_terms_under_a_field_are_gls():
    data = autoregressive(0.6, n=150).assign(w=lambda d: np.sin(d["t"]))
    data["y"] += 2 * data["w"] + 6 * (data["t"] >= 60)
    result = segreg.fit("y ~ shared(w) | seg(t)", data, correlation="field(t)")
    assert result.rectangles["nobs"].tolist() == [60, 90]
    (length,), nugget = result.correlation.ranges, result.correlation.nugget
    errors = (1 - nugget) * np.exp(-cdist(data[["t"]], data[["t"]]) / length) + nugget * np.eye(150)
    design, at = interacted(result, data, np.ones((150, 1)), data[["w"]].to_numpy())
    peer = sm.GLS(data["y"].to_numpy(), design, errors).fit()
    assert_allclose([result.params, result.bse], [peer.params[at], peer.bse[at]], rtol=1e-5)


def unbalanced(**design):
    data = panel(3, 60, 12, 3, **design).sample(frac=0.8, random_state=0).sort_index()
    return data.assign(
        w=1 + data["unit"] % 3 + data["year"] % 2, z=np.cos(data.index), c=data["unit"] // 3
    )


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "HC3"])
@pytest.mark.parametrize("factors", [["unit"], ["year", "unit"], ["unit", "year", "c"]])
def test_absorbed_effects_equal_dummies(factors, kind):
    data = unbalanced(two_way=len(factors) > 1)
    formula = f"y ~ x + shared(z) + absorb({', '.join(factors)}) | seg(lat, lon, year)"
    result = segreg.fit(formula, data, weights="w", cov_type=kind)
    design, at = interacted(
        result, data, np.c_[np.ones(len(data)), data["x"]], data[["z"]].to_numpy()
    )
    known = result.params.notna().to_numpy()
    dummies = [pd.get_dummies(data[f], drop_first=k > 0) for k, f in enumerate(factors[:2])]
    design[:, at[~known]] = 0
    peer = sm.WLS(data["y"].to_numpy(), np.column_stack([design, *dummies]), data["w"]).fit(
        cov_type=kind
    )
    assert result.n_pieces == 3
    assert known[:, 1:].all()
    assert_allclose(result.params.to_numpy()[known], peer.params[at][known], rtol=1e-8)
    assert_allclose(result.bse.to_numpy()[known], peer.bse[at][known], rtol=1e-8)
    assert_allclose([result.fittedvalues, result.predict(data)], [peer.fittedvalues] * 2)
    assert (result.rsquared, result.df_resid) == (pytest.approx(peer.rsquared), peer.df_resid - 2)
    if len(factors) < 3:
        assert_allclose(
            result.fixef()[factors[0]], peer.params[design.shape[1] :][: dummies[0].shape[1]]
        )


@pytest.mark.parametrize("factors", [["unit"], ["unit", "year"]])
def test_intervals_allow_for_the_estimated_effects(factors):
    data = panel(1, 40, 10, 2, two_way=len(factors) > 1)
    result = segreg.fit(
        f"y ~ x + absorb({', '.join(factors)}) | seg(lat, lon, year)", data, cov_type="nonrobust"
    )
    design, _ = interacted(result, data, np.c_[np.ones(400), data["x"]], np.zeros((400, 0)))
    peer = sm.OLS(
        data["y"].to_numpy(), np.column_stack([design, *(pd.get_dummies(data[f]) for f in factors)])
    ).fit()
    found = result.predict(data, interval="confidence")[["lower", "upper"]]
    assert_allclose(found, peer.get_prediction().conf_int())
    assert_allclose(result.augment()["leverage"], peer.get_influence().hat_matrix_diag)


def test_conjugate_gradients_give_what_the_dense_solver_does(monkeypatch):
    data, formula = unbalanced(two_way=True), "y ~ x + absorb(unit, year) | seg(lat, lon, year)"
    dense = segreg.fit(formula, data)
    monkeypatch.setattr("segreg.covariance.fixed_effects.DENSE_LEVELS", 0)
    pd.testing.assert_frame_equal(segreg.fit(formula, data).tidy(), dense.tidy(), rtol=1e-8)


@pytest.mark.parametrize(
    ("factors", "groups", "errors"),
    [
        ("unit", "unit", [0.090435419424, 0.052912845979]),
        ("unit", "year", [0.13848420125, 0.081616916494]),
        ("unit, year", "c", [0.094348223918, 0.057962380273]),
        ("unit, year", "year", [0.15551667938, 0.12589134406]),
    ],
)
def test_clustered_errors_equal_those_of_feols(factors, groups, errors):
    """pyfixest 0.60: feols("y ~ x:C(piece) | unit + year", d, vcov={"CRV1": "unit"})."""
    data = unbalanced(two_way=True)
    data = data[(data["unit"] != 7) | (data["year"] == 5)]  # A singleton.
    options = {
        "cov_type": "cluster",
        "cov_kwds": {"groups": groups},
        "n_pieces": 2,
        "min_size": 0.2,
    }
    result = segreg.fit(f"y ~ x + absorb({factors}) | seg(lat, lon)", data, **options)
    assert_allclose(result.bse["x"], errors, rtol=1e-8)


@pytest.mark.parametrize("design", [{}, {"two_way": True}, {"units": 1000, "periods": 4}])
@pytest.mark.parametrize("boxes", [1, 5])
def test_boxes_of_slopes_are_found_among_effects(design, boxes):
    data, factors = panel(0, boxes=boxes, **design), "unit" + ", year" * ("two_way" in design)
    result = segreg.fit(f"y ~ x + absorb({factors}) | seg(lat, lon, year)", data)
    assert result.n_pieces == boxes
    assert pd.crosstab(result.labels, data["box"]).max(axis=1).sum() > 0.97 * len(data)
    assert (result.structure_test().pvalue < 0.05) == (boxes > 1)


def test_a_large_panel_starts_from_a_sample_of_units(monkeypatch):
    monkeypatch.setattr("segreg.search.tuning.SAMPLE_ABOVE", 5000)
    monkeypatch.setattr("segreg.search.tuning.SAMPLE_ROWS", 2000)
    data = panel(0, 1000, 10, noise=0.3)
    result = segreg.fit("y ~ x + absorb(unit) | seg(lat, lon, year)", data)
    assert same_groups(result.labels, data["box"])


def test_what_the_effects_take_up_is_named():
    data = panel(0, 50, 10, 1).assign(size=lambda d: d["unit"] % 7 + 1e4)
    data["y"] += (data["year"] >= 6) * (3 + data["size"] - 1e4)
    result = segreg.fit("y ~ x + size + absorb(unit) | seg(year)", data)
    assert result.params.isna().to_numpy().tolist() == [[True, False, True], [False] * 3]
    assert result.params.loc[1, "size"] == pytest.approx(1, abs=0.15)
    assert "The absorbed effects take up size." in prose(result)
    assert "For Intercept, size, this is the difference from piece 0." in prose(result)
    assert result.compare("size")["estimate"][0] == pytest.approx(-result.params.loc[1, "size"])


def test_a_unit_never_seen_is_an_error_that_names_it():
    data = panel(0, 30, 6, 2).assign(unit=lambda d: "u" + d["unit"].astype(str))
    result = segreg.fit("y ~ x + absorb(unit) | seg(lat)", data)
    with pytest.raises(SegregError, match=r"'unit' has the level 'atlantis'"):
        result.predict(data.assign(unit="atlantis"))
    assert result.predict(data.assign(unit=None)).isna().all()
    assert result.predict(data[:0], interval="prediction").empty


def test_an_older_file_keeps_the_callers_own_function_named_shared(data, tmp_path):
    def shared(values):
        return values**2

    common, path = shared, tmp_path / "model.json"  # noqa: F841
    result = fit_plain("y ~ x + (g + common(z)) | seg(s)", data)
    result.save(path)
    document = json.loads(path.read_text().replace("common", "shared")) | {"version": 6}
    document["model"]["call"]["allowances"]["weight_cap"] = None
    path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    assert segreg.load(path, trust=True).predict(data).equals(result.predict(data))
    assert segreg.fit("y ~ x + shared(z) | seg(s)", data).params["z"].nunique() == 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + shared(x)", "x is both shared and varying"),
        ("x * g + shared(g:x)", "both shared and varying"),
        ("1 + x + shared(1)", "The intercept is both"),
        ("shared(1 + x)", "Every term is shared"),
        ("x:shared(z)", "a term of its own"),
        ("x + shared(absorb(g))", "a term of its own"),
        ("x + shared()", "empty"),
        ("x + absorb(g:z)", "join their labels"),
        ("x + absorb(z)", "leaves nothing to estimate"),
        ("x + absorb(y)", "explain itself"),
    ],
)
def test_a_formula_that_cannot_work_says_why(terms, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(f"y ~ {terms} | seg(s)", two_regimes(50))


def test_a_large_panel_has_the_slopes_of_its_demeaned_rows():
    data = panel(0, 6000, two_way=True)
    result = segreg.fit("y ~ x + absorb(unit, year) | seg(lat, lon, year)", data)
    assert result.n_pieces == 5
    boxes = pd.get_dummies(result.labels).astype(float)
    columns = pd.concat([boxes.mul(data["x"], axis=0), boxes, data["y"]], axis=1, ignore_index=True)
    for factor in ("unit", "year"):  # One round is exact, since the panel is balanced.
        columns -= columns.groupby(data[factor]).transform("mean")
    slopes = np.linalg.lstsq(columns.iloc[:, :-1], columns.iloc[:, -1], rcond=1e-9)[0][:5]
    assert_allclose(result.params["x"], slopes, rtol=1e-8)
