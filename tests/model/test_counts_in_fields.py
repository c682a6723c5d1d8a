"""A family with correlated errors, and the negative binomial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import segreg
from segreg.covariance.places import earlier_neighbours, group_rows
from segreg.covariance.vecchia import Parameters, label_rows, make_precision
from tests.helpers import field_covariance, fit_plain, prose
from tests.placebos import AREAS, OUTCOMES, areas, crossed, outcomes
from tests.walking import case

# The coefficients, their errors, the terms' standard deviations, and the AIC.
GLMER = {
    # glmer(count ~ x + (1 | firm) + (1 | year), d, poisson)
    ("count", "poisson", "group(firm) + group(year)"): (
        *([1.026753, 0.341989], [0.128923, 0.029092]),
        *([0.630034, 0.258738, 0], 1694.134),
    ),
    # glmer(count ~ x + (1 | firm) + (1 | year) + (1 | row), d, poisson)
    ("count", "poisson", "group(firm) + group(year) + nugget"): (
        *([1.008205, 0.336429], [0.128128, 0.03228]),
        *([0.624816, 0.253813, 0.217003], 1687.419),
    ),
    # glmer(event ~ x + (1 | firm), d, binomial, nAGQ = 15)
    ("event", "binomial", "group(firm)"): (
        *([0.120708, 0.729935], [0.308456, 0.144726]),
        *([1.741595, 0], 461.1609),
    ),
    # glmer.nb(count ~ x + (1 | firm), d)
    ("count", "negativebinomial", "group(firm)"): (
        *([1.06018, 0.326761], [0.105407, 0.03447]),
        *([0.623796, 0], 1728.585),
    ),
}


@pytest.mark.parametrize(("response", "family", "text"), GLMER)
def test_groups_in_a_family_are_glmer(response, family, text):
    params, bse, spreads, aic = GLMER[response, family, text]
    formula = f"{response} ~ x | seg(year)"
    result = segreg.fit(formula, crossed(), family=family, correlation=text, max_pieces=1)
    assert (np.abs(result.params.loc[0] - params) < np.array(bse) / 10).all()
    assert_allclose(result.bse.loc[0], bse, 0.04)
    assert_allclose(np.sqrt(result.correlation.shares * result.correlation.variance), spreads, 0.03)
    assert result.aic == pytest.approx(aic, abs=0.6)
    assert result.path(2)["aic"][1] == pytest.approx(result.aic, abs=0.01)


def test_a_negative_binomial_is_glm_nb(tmp_path):
    # glm.nb(count ~ x, d)
    result = fit_plain("count ~ x | seg(year)", crossed(), family="negativebinomial", n_pieces=1)
    theta = 1 / result.pieces[0].result.family.alpha
    found = [*result.params.loc[0], *result.bse.loc[0], theta, result.deviance, result.aic]
    expected = [
        1.26715668,
        0.344462972,
        0.0438516793,
        0.0437212211,
        2.0755683,
        432.999758,
        1900.55796,
    ]
    assert_allclose(found, expected, 1e-6)
    assert result.rsquared == pytest.approx(1 - 432.999758 / 496.489896)
    result.save(tmp_path / "model.json")
    assert "Shape (theta): 2.076" in prose(segreg.load(tmp_path / "model.json"))


def test_pieces_share_one_shape():
    # glm.nb(count ~ 0 + factor(year >= 6) / x, d, weights = 1 + firm %% 3)
    data = crossed().eval("w = 1 + firm % 3")
    formula = "count ~ x | seg(I(year >= 6))"
    result = segreg.fit(
        formula, data, family="negativebinomial", weights="w", n_pieces=2, cov_type="nonrobust"
    )
    assert_allclose(result.params.T, [[1.07975081, 1.4282428], [0.37557504, 0.32261089]], 1e-6)
    assert_allclose(result.bse.T, [[0.04567114, 0.04237732], [0.04513804, 0.04295455]], 1e-5)
    assert "Shape (theta): 2.144" in prose(result)


def test_a_step_in_small_counts_is_found_beside_large_ones():
    rng, t = np.random.default_rng(0), np.arange(600)
    means = np.select([t < 200, t < 400], [2, 8], 400) * rng.gamma(5, 0.2, 600)
    data = {"t": t, "y": rng.poisson(means)}
    assert 'family="negativebinomial"' in prose(fit_plain("y ~ 1 | seg(t)", data, family="poisson"))
    for family in ("negativebinomial", "quasipoisson"):
        result = fit_plain("y ~ 1 | seg(t)", data, family=family)
        assert_allclose(result.cuts()["position"], [200, 400], atol=3)


def test_poisson_counts_give_the_negative_binomial_nothing_to_add():
    data = pd.DataFrame({"t": np.arange(90), "y": np.tile([3, 4, 5], 30)})
    found, poisson = (
        segreg.fit("y ~ 1 | seg(t)", data, family=name) for name in ("negativebinomial", "poisson")
    )
    assert_allclose([found.bse.iloc[0, 0], found.llf], [poisson.bse.iloc[0, 0], poisson.llf], 1e-5)
    assert "infinite, as in a Poisson" in prose(found)


def test_rows_of_uneven_variance_have_the_dense_precision():
    rng, n = np.random.default_rng(0), 40
    points, worth = rng.integers(0, 5, (n, 2)) / 4, rng.uniform(0.1, 4, n)
    grouping, ranges = group_rows(points, np.zeros(n, int)).loaded(worth), np.array([0.4, 0.7])
    index = earlier_neighbours(grouping.places, np.arange(len(grouping.places)), ranges, n)
    precision = make_precision(grouping, index, Parameters(ranges, 0.3, 2.0))
    field = field_covariance(points, points, ranges, 0.3) * np.sqrt(np.outer(worth, worth))
    q = np.linalg.inv(2 * (field + 0.3 * np.eye(n)))
    root = precision.whiten(np.eye(n))
    for found in (root.T @ root, precision.times(np.eye(n))):
        assert_allclose(found, q, atol=1e-9)
    assert_allclose(precision.diagonal(), q.diagonal())
    assert precision.log_determinant == pytest.approx(-np.linalg.slogdet(q)[1])
    half = np.tril(q) - np.diag(q.diagonal()) / 2
    assert_allclose(precision.running(np.arange(n), np.eye(n)), half, atol=1e-9)
    z, labels = rng.normal(size=(n, 2)), np.arange(n, dtype=np.int32) % 2
    joint = np.column_stack([z[:, 1], z[:, :1] * np.eye(2)[labels]])
    assert_allclose(precision.gram(label_rows(grouping, z, labels, 2)), joint.T @ q @ joint)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negativebinomial"])
def test_counts_in_a_field_have_the_pieces_that_are_there(family):
    placebo, twin = (
        fit_plain(AREAS, areas(0, change, 400), family=family, correlation="auto")
        for change in (0.0, 0.4)
    )
    assert placebo.n_pieces == 1 < 4 < fit_plain(AREAS, areas(0, n=400), family=family).n_pieces
    assert placebo.correlation.variance**0.5 == pytest.approx(0.4, abs=0.12)
    (cut,) = twin.cuts().itertuples()
    assert cut.coordinate == "lon"
    assert cut.lower < 0.5 < cut.upper
    assert twin.structure_test().pvalue < 0.01


@pytest.mark.parametrize(
    "design", [{"mean": 5000, "own": 0.1}, {"mean": 10, "sd": 1.5, "own": 1.0}, {"mean": 0.7}]
)
def test_counts_of_any_size_are_one_piece_and_new_ones_are_covered(design):
    data = areas(7, n=1000, **design)
    result = segreg.fit(AREAS, data[:600], family="poisson", correlation="auto")
    assert result.n_pieces == 1
    for field in (True, False):
        limits = result.predict(data[600:], interval="prediction", field=field)
        assert data["y"][600:].between(limits["lower"], limits["upper"]).mean() > 0.92
    link = result.predict(data[600:], scale="link")
    assert_allclose(np.exp(link), result.predict(data[600:]))
    assert np.corrcoef(link, np.log1p(data["y"][600:]))[0, 1] > 0.4


def test_outcomes_in_a_field_keep_their_slope():
    result = segreg.fit(OUTCOMES, outcomes(0, -1.5), family="binomial", correlation="auto")
    assert_allclose(result.params["x"], [1, -0.5], atol=0.17)
    assert result.correlation.nugget == 0


@pytest.mark.parametrize("seed", [1, 8])
def test_rare_events_do_not_run_away(seed):
    result = segreg.fit(OUTCOMES, outcomes(seed, level=-4), family="binomial", correlation="auto")
    assert result.n_pieces == 1
    assert_allclose(result.params.loc[0], [-4, 1], atol=0.8)


def test_the_advice_on_overdispersion_beside_groups_works():
    data = crossed().assign(n=lambda d: np.random.default_rng(0).poisson(3 * d["count"]))
    options = {"family": "poisson", "max_pieces": 1}
    result = segreg.fit("n ~ x | seg(year)", data, correlation="group(firm)", **options)
    assert 'Use correlation="group(firm) + nugget"' in prose(result)
    result = segreg.fit("n ~ x | seg(year)", data, correlation="group(firm) + nugget", **options)
    assert "overdispersion" not in prose(result)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson"])
def test_county_effects_that_pieces_have_taken_up_are_named(family):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        counties = pd.DataFrame(rng.random((60, 2)), columns=["lat", "lon"])
        counties = counties.assign(pop=rng.lognormal(2.5, 1.1, 60), u=rng.normal(0, 0.23, 60))
        data = counties.loc[counties.index.repeat(6)].assign(x=rng.normal(size=360))
        data["y"] = rng.poisson(data["pop"] * np.exp(data["u"]))
        result = fit_plain(AREAS.replace("x +", "shared(x) +"), data, family=family)
        assert result.n_pieces > 1 or family == "quasipoisson"
        harm = "pieces may be spurious" if result.n_pieces > 1 else "errors may be too small"
        assert f'{harm}. Try correlation="auto"' in prose(result)


def test_steps_that_swing_to_and_fro_are_shortened_until_they_settle():
    # Under a small theta, full steps overshoot a few large counts by more each time.
    formula, data, options = case(1073)
    result = segreg.fit(formula, data, **options)
    peer = smf.negativebinomial("y ~ x", data).fit(disp=False)
    assert_allclose(result.params.iloc[0], peer.params[:2], atol=0.05)


def test_pieces_that_hide_a_whole_field_lose_to_one_piece_on_finer_cells():
    result = segreg.fit(OUTCOMES, outcomes(20), family="binomial", correlation="auto")
    assert result.n_pieces == 1
    assert 0.5 < result.correlation.variance < 1.5
