import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.covariance.components import CovarianceParameters, TermParameters
from segreg.datasets import make_piecewise
from segreg.model.reml_estimator import RemlEstimator
from tests.helpers import (
    FORMULA,
    autoregressive,
    field_covariance,
    fit_plain,
    in_a_field,
    prose,
    repeated_sites,
)

SERIES = "y ~ 1 | seg(t)"


def for_nlme(n=120):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"t": np.sort(rng.random(n)) * 100, "x": rng.standard_normal(n)})
    data["w"], data["u"] = rng.uniform(0.5, 2, n), rng.integers(0, 6, n)
    root = np.linalg.cholesky(field_covariance(data[["t"]], data[["t"]], 5, 0.3) + 0.3 * np.eye(n))
    noise = root @ rng.standard_normal(n) + 0.7 * rng.standard_normal(6)[data["u"]]
    return data.assign(y=1 + data["x"] + noise)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        # R: m <- nlme::gls(y ~ x, d, corExp(form = ~t, nugget = TRUE));
        #    c(coef(m), sqrt(diag(vcov(m))), m$sigma, coef(m$modelStruct$corStruct, FALSE))
        (
            {"correlation": "field(t)"},
            [1.7529697, 0.9319815, 0.3099121, 0.0877148, 1.2391560, 6.002289, 0.4740334],
        ),
        (  # corExp(form = ~ t | u, nugget = TRUE)
            {"correlation": "field(t, by=u)"},
            [1.6132495, 0.9400803, 0.2847280, 0.0810113, 1.2279305, 38.98119, 0.3820531],
        ),
        (  # corCompSymm(form = ~ 1 | u)
            {"correlation": "group(u)"},
            [1.7936490, 0.9916001, 0.2934419, 0.0968209, 1.2295984, 1 - 0.3055142],
        ),
        (  # corExp(form = ~t, nugget = TRUE), weights = varFixed(~ I(1 / w))
            {"correlation": "field(t)", "weights": "w"},
            [1.8105152, 0.9480512, 0.2539252, 0.0862197, 1.3079884, 5.900535, 0.4718762],
        ),
    ],
)
def test_one_piece_is_nlmes_fit(options, expected):
    result = segreg.fit("y ~ x | seg(t)", for_nlme(), max_pieces=1, cov_type="nonrobust", **options)
    errors = result.correlation
    found = [*result.params.loc[0], *result.bse.loc[0], result.sigma, *errors.ranges, errors.nugget]
    assert_allclose(found, expected, rtol=3e-3)


@pytest.fixture(scope="module")
def fitted():
    data = in_a_field()
    return segreg.fit(FORMULA, data, correlation="auto"), data


def dense_parts(result, data):
    """Return the joint design and the errors' correlation with the training rows."""
    member = np.eye(result.n_pieces)[result.locate(data)]
    design = (member[:, :, None] * data.assign(one=1)[["one", "x"]].to_numpy()[:, None]).reshape(
        len(data), -1
    )
    errors, train = result.correlation, result.augment()[["s", "t"]]
    return design, field_covariance(
        data[["s", "t"]], train, errors.ranges.to_numpy(), errors.nugget
    )


def test_several_pieces_are_the_dense_gls_fit(fitted):
    result, data = fitted
    assert (result.labels == (data["s"] > 0.4)).mean() > 0.98
    design, correlation = dense_parts(result, data)
    inverse = np.linalg.inv(correlation + result.correlation.nugget * np.eye(300))
    covariance = np.linalg.inv(design.T @ inverse @ design)
    sigma = result.diagnostics().by_piece["sigma"].to_numpy().repeat(2)
    params = covariance @ design.T @ inverse @ data["y"]
    assert_allclose(result.params.to_numpy().ravel(), params, atol=0.01)
    assert_allclose(result.bse.to_numpy().ravel(), sigma * covariance.diagonal() ** 0.5, 0.04)
    assert_allclose(result.fittedvalues, design @ result.params.to_numpy().ravel())
    rss = result.resid @ inverse @ result.resid
    llf = (np.linalg.slogdet(inverse)[1] - 300 * (np.log(2 * np.pi * rss / 300) + 1)) / 2
    assert result.llf == pytest.approx(llf, abs=0.3)
    assert result.aic == pytest.approx(2 * (4 + 1 + 3) - 2 * result.llf)
    assert result.diagnostics().influence["leverage"].sum() == pytest.approx(4)


def test_a_piece_keeps_its_plain_ols(fitted):
    result, data = fitted
    rows = data[result.labels == 0]
    assert_allclose(result.pieces[0].ols.params[::-1], np.polyfit(rows["x"], rows["y"], 1))


def test_predictions_are_universal_kriging(fitted):
    (result, data), new = fitted, in_a_field(50, seed=1)
    (design, within), (x, across) = (dense_parts(result, rows) for rows in (data, new))
    inverse = np.linalg.inv(within + result.correlation.nugget * np.eye(300))
    weights, pieces = across @ inverse, x @ result.params.to_numpy().ravel()
    left = x - weights @ design
    variance = 1 - (weights * across).sum(axis=1)
    variance += (left @ np.linalg.inv(design.T @ inverse @ design) * left).sum(axis=1)
    found = result.predict(new, interval="prediction")
    sigma = result.diagnostics().by_piece["sigma"].to_numpy()[result.locate(new)]
    assert_allclose(found["fit"], pieces + weights @ result.resid, atol=0.06)
    assert_allclose(found["upper"] - found["fit"], 1.97 * sigma * np.sqrt(variance), 0.03)
    assert_allclose(result.predict(new, field=False), pieces)


def test_shrinkage_reduces_to_that_of_independent_pieces():
    from segreg.inference.shrinkage import Hierarchy, JointHierarchy

    data, truth = make_piecewise(600, n_pieces=5, n_regressors=2)
    data["x2"] *= data["s1"] > 0.6  # Aliased in some pieces.
    model = segreg.fit(truth.formula, data, cov_type="nonrobust")._model
    tree = Hierarchy(model.partition, model.sums, True, model.fits.variance)
    dense = JointHierarchy(model, model.fits.variance)
    one, other = np.array([0.5, 2.0, 30.0]), np.ones(3)
    for found, expected in zip(dense.posterior(one), tree.posterior(one), strict=True):
        assert_allclose(found, expected, atol=1e-8)
    change = tree.deviance(one) - tree.deviance(other)
    assert dense.deviance(one) - dense.deviance(other) == pytest.approx(change)


def test_the_fit_ignores_row_order_units_and_threads():
    data = in_a_field(900, seed=1, nugget=0.8).round({"s": 2})
    other = data.sample(frac=1, random_state=0).assign(
        y=lambda d: d["y"] * 1e-6, s=lambda d: d["s"] * 3e3 + 50, t=lambda d: d["t"] / 7
    )
    one, two = (
        segreg.fit(FORMULA, d, correlation="auto", n_jobs=j) for d, j in ((data, 1), (other, 3))
    )
    assert one.labels.equals(two.labels.sort_index())
    assert_allclose([one.params, one.bse], [two.params * 1e6, two.bse * 1e6], 1e-4, 1e-5)
    assert_allclose(one.correlation.ranges, two.correlation.ranges / [3e3, 1 / 7], 1e-3)


def test_levels_are_found_in_a_field():
    data, truth = make_piecewise(1200, n_pieces=3, n_regressors=0, noise_range=0.1, seed=1)
    data["y"] += 3 * truth.labels - truth.mean
    result = fit_plain(truth.formula, data, correlation="auto")
    assert (result.labels == truth.labels).mean() > 0.99
    assert result.n_pieces == 3 < fit_plain(truth.formula, data).n_pieces / 3
    for cut in result.cuts().itertuples():
        faces = truth.rectangles[f"{cut.coordinate}_lower"]
        assert faces.between(cut.lower, cut.upper).any()
        assert cut.upper - cut.lower < 0.05


T = np.arange(300)
SPIKES = 15.0 * np.isin(T, [40, 41, 200, 260])
KINDS = {
    "persistent": (0.95, 0 * T, []),
    "a random walk": (1.0, 0 * T, []),
    "a trend": (0.0, T / 30, []),
    "a season": (0.0, 3 * np.sin(T * np.pi / 6), []),
    "spikes": (0.5, SPIKES, []),
    "a stretch": (0.8, 4.0 * ((T >= 100) & (T < 200)), [99.5, 199.5]),
    "a step among spikes": (0.5, SPIKES + 5 * (T >= 120), [119.5]),
    "a jump in a random walk": (1.0, 15.0 * (T >= 120), [119.5]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_series_breaks_only_where_it_jumps(kind):
    rho, signal, cuts = KINDS[kind]
    data = autoregressive(rho, seed=1).assign(y=lambda d: d["y"] + signal)
    assert segreg.fit(SERIES, data, correlation="auto").cuts()["position"].tolist() == cuts


def test_a_gradual_step_is_cut_and_called_so():
    data = autoregressive(0.5).assign(y=lambda d: d["y"] / 20 + 5 * np.tanh((T - 130) / 12))
    result = segreg.fit(SERIES, data, correlation="auto")
    assert result.cuts()["position"].tolist() == pytest.approx([130], abs=5)
    assert "piece 1 is gradual" in prose(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("allowance", "shocks"),
    [
        (
            "model.heterogeneity.local_weights",
            lambda rng: rng.standard_normal(300) * np.where(T > 240, 6, 1),
        ),
        ("selection.driver.normal_scores", lambda rng: rng.standard_t(2, 300)),
    ],
)
def test_wild_noise_is_seldom_a_break(allowance, shocks, monkeypatch):
    def share_with_one_piece():
        walks = (shocks(np.random.default_rng(seed)).cumsum() for seed in range(6))
        return np.mean([segreg.fit(SERIES, {"t": T, "y": y}).n_pieces == 1 for y in walks])

    monkeypatch.setattr("segreg.selection.boxes.cut_gradual_steps", lambda s, *_: s)
    if allowance.startswith("model"):
        monkeypatch.setattr("segreg.selection.driver.normal_scores", lambda _: None)
    assert share_with_one_piece() >= 2 / 3  # In a random walk, the wildest shocks are jumps.
    monkeypatch.setattr(f"segreg.{allowance}", lambda *_: None)
    assert share_with_one_piece() <= 1 / 6


def test_the_reported_range_is_the_same_after_a_poor_estimate_in_the_search(monkeypatch):
    noise = np.random.default_rng(0).standard_normal(1501)
    data = {"t": np.arange(1500), "y": noise[1:] + 0.4 * noise[:-1]}
    expected = segreg.fit(SERIES, data, correlation="field(t)").correlation
    estimate_closely = RemlEstimator.estimate_closely

    def from_a_long_range(estimator, solution):  # Which calls for cells of many rows.
        (term,) = solution.errors.correlation.theta.terms
        estimator._selected = CovarianceParameters({term: TermParameters(np.r_[0.004], 0.1)}, 0.9)
        return estimate_closely(estimator, solution)

    monkeypatch.setattr(RemlEstimator, "estimate_closely", from_a_long_range)
    found = segreg.fit(SERIES, data, correlation="field(t)").correlation
    assert found.ranges["t"] == pytest.approx(expected.ranges["t"], rel=0.02)
    assert found.nugget == pytest.approx(expected.nugget, abs=0.02)


def test_slopes_that_vary_by_group_are_no_regions_and_are_reported():
    data = repeated_sites(sites=60)
    slopes = np.random.default_rng(2).normal(0, 0.4, 60).repeat(20)
    data["y"] += slopes * data["x"]
    result = segreg.fit("y ~ x | seg(a, b)", data, correlation="group(site)")
    assert result.n_pieces <= 2
    assert "coefficients also vary by site" in prose(result)


@pytest.mark.parametrize(
    ("coordinates", "correlation"),
    [("a, b", "group(site)"), ("a, b", "auto"), ("site", "group(site)")],
)
def test_repeated_sites_are_one_piece(coordinates, correlation):
    result = segreg.fit(f"y ~ x | seg({coordinates})", repeated_sites(), correlation=correlation)
    assert result.n_pieces == 1
    assert result.correlation.nugget == pytest.approx(0.2, abs=0.08)


def test_a_level_is_tested_on_the_degrees_of_freedom_of_its_groups():
    result = segreg.fit(
        "y ~ x | seg(a)", repeated_sites(sites=8), correlation="group(site)", max_pieces=1
    )
    limits = result.conf_int().loc[0]
    quantiles = (limits["upper"] - result.params.loc[0]) / result.bse.loc[0]
    assert_allclose(quantiles, [2.365, 1.976], 0.04)  # R: qt(0.975, c(7, 151))


def test_new_rows_of_known_unknown_and_missing_groups():
    data = repeated_sites()
    result = segreg.fit("y ~ x | seg(a, b)", data, correlation="group(site)")
    new = data[:3].assign(site=["s0", "elsewhere", None])
    found, pieces = result.predict(new, interval="prediction"), result.predict(new, field=False)
    share = 20 / (20 + 1 / (1 / result.correlation.nugget - 1))
    assert_allclose(found["fit"] - pieces, [share * result.resid[:20].mean(), 0, np.nan], atol=1e-9)
    assert_allclose(found["upper"][1] - pieces[1], 1.96 * result.sigma, 0.05)
    with pytest.raises(SegregError, match=r"no column 'site'.*field=False"):
        result.predict(new.drop(columns="site"))


def test_dates_have_ranges_in_days_and_missing_ones_are_counted():
    data = autoregressive(0.8).iloc[np.random.default_rng(0).random(300) < 0.7]
    data = data.assign(when=pd.Timestamp("2020", tz="Asia/Tokyo") + pd.to_timedelta(data["t"], "h"))
    data = data.assign(when=data["when"].where(data["t"] > 5))
    dated = segreg.fit(SERIES, data, correlation="field(when)")
    plain = segreg.fit(SERIES, data.dropna(), correlation="auto")
    assert 24 * dated.correlation.ranges["when"] == pytest.approx(
        plain.correlation.ranges["t"], 1e-3
    )
    assert "hours in when" in prose(dated)
    assert "dropped for missing values in when" in prose(dated)


def test_an_offset_is_taken_from_the_response():
    data = for_nlme()
    one = segreg.fit("y ~ x + offset(w) | seg(t)", data, correlation="group(u)")
    other = segreg.fit("I(y - w) ~ x | seg(t)", data, correlation="group(u)")
    assert_allclose(one.predict(data), other.predict(data) + data["w"])


def test_auto_is_the_plain_fit_on_independent_noise(data):
    auto, plain = (segreg.fit(FORMULA, data, correlation=c) for c in ("auto", None))
    assert auto.correlation is plain.correlation is None
    assert auto.bse.equals(plain.bse)
    assert auto.predict(data).equals(plain.predict(data))
    assert "found none" in prose(auto)


@pytest.mark.parametrize("options", [{"max_pieces": 2}, {"min_size": 110}, {"penalty": 100}])
def test_the_limits_of_the_search_hold(options):
    data = autoregressive(0.5).assign(y=lambda d: d["y"] + 4 * (T // 75 % 2))
    result = segreg.fit(SERIES, data, correlation="field(t)", **options)
    assert result.n_pieces <= 2
    assert result.rectangles["nobs"].min() >= options.get("min_size", 5)


def test_the_structure_test_allows_for_the_correlation():
    def pvalue(seed, jump):
        data = autoregressive(0.7, seed, 150).assign(y=lambda d: d["y"] + jump * (d["t"] > 60))
        return (
            segreg.fit(SERIES, data, correlation="field(t)", max_pieces=1).structure_test().pvalue
        )

    assert sum(pvalue(seed, 0) <= 0.05 for seed in range(12)) <= 2
    assert pvalue(0, 6) < 0.01


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("segreg.covariance.optimiser.MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = segreg.fit("y ~ x | seg(t)", for_nlme(), correlation="field(t)")
    assert "did not converge" in prose(result)


@pytest.mark.parametrize(
    ("correlation", "options", "message"),
    [
        ("ar1", {}, "none of the forms"),
        ("field()", {}, "none of the forms"),
        ("field(log(s))", {}, "plain column names"),
        ("group(s, by=t)", {}, "none of the forms"),
        (True, {}, "must be text"),
        ("field(s, s)", {}, "named twice"),
        ("field(ss)", {}, "Did you mean 's'"),
        ("field(g)", {}, "by=g"),
        ("group(s)", {}, "group of its own"),
        ("field(s)", {"honest": True}, "honest=True cannot"),
        ("field(s)", {"method": "merge"}, 'method="merge" cannot'),
        ("field(s)", {"cov_type": "HC1"}, "cov_type='HC1' cannot"),
        ("field(s)", {"sigma": 1.0}, "sigma= cannot"),
    ],
)
def test_bad_correlations_are_refused(data, correlation, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(FORMULA, data, correlation=correlation, **options)


def test_named_terms_need_a_frame_in_memory(data):
    import dask.dataframe as dd

    with pytest.raises(SegregError, match="correlation= is not supported with a Dask"):
        segreg.fit(FORMULA, dd.from_pandas(data, 2), correlation="field(s)")
