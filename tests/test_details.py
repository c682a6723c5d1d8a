"""Details that a plausible slip in the code would get wrong, and no broader test would notice."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import segreg
from segreg.selection.design_effect import measure_design_effect
from segreg.selection.result import Refit, Selection
from segreg.selection.weights import SearchWeights
from segreg.storage.migrations import migrate
from tests.helpers import fit_plain


def crossed(seed=0, units=40, periods=12):
    rng, i = np.random.default_rng(seed), np.arange(units * periods)
    data = pd.DataFrame({"u": i // periods, "t": i % periods, "x": rng.normal(size=len(i))})
    effects = rng.normal(size=units)[data["u"]] + 2 * rng.normal(size=periods)[data["t"]]
    return data.assign(y=effects + rng.normal(size=len(i)))


def test_the_average_percent_change_has_the_level_asked_for():
    result = fit_plain("np.log(flow) ~ year | seg(year)", segreg.datasets.load_nile(), max_pieces=1)
    slope, error = result.params["year"][0], result.bse["year"][0]
    expected = 100 * np.expm1(slope + stats.norm.ppf([0.5, 0.1, 0.9]) * error)
    assert_allclose(result.percent_change(alpha=0.2).loc["average"], expected)


def test_the_penalty_says_how_readily_given_pieces_join():
    noise = np.random.default_rng(0).normal(size=200)
    data = {"t": np.arange(200), "y": (np.arange(200) >= 100) + noise}
    fits = (
        fit_plain("y ~ 1 | seg(t)", data, cuts={"t": 100}, regimes=True, penalty=p) for p in (1, 50)
    )
    assert [result.n_regimes for result in fits] == [2, 1]


def test_each_way_of_clustering_adds_to_the_design_effect():
    data = crossed()
    result = fit_plain("y ~ 1 | seg(u)", data, max_pieces=1)
    model, design = result._model, result._training.searched
    refit = Refit(Selection(model.partition, model.options, design, model.encoder), design)
    units, idle = data["u"].to_numpy(), np.arange(len(data))
    alone, *both = (
        measure_design_effect(refit, w, 0.05).level for w in ([units], [units, idle], [idle, units])
    )
    assert alone > 2
    assert_allclose(both, alone)


def test_limits_without_the_field_hold_every_term():
    result = segreg.fit(
        "y ~ 1 | seg(x)", crossed(), correlation="group(u) + group(t)", max_pieces=1
    )
    limits = result.predict({"x": [0.0]}, interval="prediction", field=False).iloc[0]
    spread = np.sqrt(result.correlation.variance + result.bse.iloc[0, 0] ** 2)
    assert limits["upper"] - limits["fit"] == pytest.approx(1.965 * spread, rel=1e-3)


def test_a_negative_binomials_shape_counts_once_in_its_limits():
    rng, u = np.random.default_rng(0), np.arange(3000) // 100
    mean = np.exp(5 + 0.2 * rng.normal(size=30)[u])
    data = pd.DataFrame({"u": u, "t": rng.random(3000), "y": rng.poisson(rng.gamma(4, mean / 4))})
    options = {"family": "negativebinomial", "correlation": "group(u)", "max_pieces": 1}
    limits = segreg.fit("y ~ 1 | seg(t)", data, **options).predict(
        data, interval="prediction", alpha=0.2
    )
    assert data["y"].between(limits["lower"], limits["upper"]).mean() == pytest.approx(
        0.8, abs=0.03
    )


def test_a_date_term_of_version_5_rises_by_one_a_day():
    content = json.loads((Path(__file__).parent / "storage/version_5.json").read_text())["model"]
    coordinate = content["coordinates"][0] | {"name": content["terms"][1], "kind": "date"}
    line = migrate(content | {"coordinates": [coordinate | {"origin": 10 * 86_400}]}, 5)["line"]
    assert line == [1, 10, 1 / 86_400]


def test_weights_scale_the_field_of_an_older_file():
    assert segreg.load(
        Path(__file__).parent / "storage/version_2.json"
    )._model.field.weights_scale_field


def test_the_search_keeps_the_callers_weights_beside_its_own():
    data = crossed().assign(w=lambda rows: 1.0 + rows["u"])
    design = fit_plain("y ~ 1 | seg(t)", data, weights="w", max_pieces=1)._training.searched
    weighted = SearchWeights(variance=np.full(len(data), 4.0), trust=np.ones(len(data))).applied(
        design
    )
    assert_allclose(weighted.weights, data["w"] / 4)


def test_the_reported_correlation_is_free_of_the_searchs_weights():
    data = crossed()
    data.loc[5, "y"] = 200.0
    options = {"correlation": "group(u)", "cov_type": "nonrobust"}
    searched = segreg.fit("y ~ x | seg(x)", data, **options)
    unsearched = segreg.fit("y ~ x | seg(x)", data, max_pieces=1, **options)
    assert searched.n_pieces == 1
    assert_allclose(searched.params, unsearched.params, rtol=1e-3)


def test_studentised_residuals_of_one_regression_are_statsmodels():
    data = crossed()
    found = fit_plain("y ~ x | seg(t)", data, cuts={"t": 6}).diagnostics().influence
    peer = smf.ols("y ~ x * I(t >= 6)", data).fit().get_influence()
    assert_allclose(found["student_resid"], peer.resid_studentized_external)
