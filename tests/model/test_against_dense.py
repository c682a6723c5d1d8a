"""Every allowed mix of the models, held to one dense regression."""

from copy import copy
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import segreg
from tests.dense import Dense, Mix, field_between

ABSORBED = ((), ("unit",), ("unit", "batch"))
FAMILIES = ("poisson", "binomial", "gamma")


def allowed_mixes():
    for shared, absorbed, continuous in product((False, True), ABSORBED, (False, True)):
        base = Mix("squares", shared, absorbed, continuous)
        for loss in ("squares", "huber", *FAMILIES):
            yield replace(base, loss=loss)
        yield replace(base, correlation="field(t, by=unit)")
        yield replace(base, correlation="field(t)")
        if not absorbed:
            yield replace(base, correlation="group(unit)")


def name_of(mix):
    parts = [mix.loss, *mix.absorbed, mix.correlation]
    parts += [name for name in ("shared", "continuous") if getattr(mix, name)]
    return "+".join(filter(None, parts))


MIXES = list(allowed_mixes())
every_mix = pytest.mark.parametrize("mix", MIXES, ids=name_of)
CORRELATED = [mix for mix in MIXES if mix.correlation]


def rows_for(mix, seed=0):
    """An unbalanced panel with unequal weights, whose trend turns at t = 9.5."""
    rng = np.random.default_rng(seed)
    t, unit = np.divmod(np.flatnonzero(rng.random(20 * 12) < 0.85), 12)
    data = pd.DataFrame({"t": 1.0 * t, "unit": unit, "batch": rng.integers(0, 4, len(t))})
    data["z"], data["o"] = rng.normal(0, 1, len(t)), rng.normal(0, 0.1, len(t))
    data["w"] = 1.0 * rng.integers(2, 12, len(t))
    eta = 0.25 * np.abs(t - 9.5) + data["o"] + 0.2 * data["z"] * mix.shared
    for name in mix.absorbed:
        eta += rng.normal(0, 0.3, 12)[data[name]]
    if mix.loss == "poisson":
        return data.assign(y=1.0 * rng.poisson(np.exp(eta + 1)))
    if mix.loss == "binomial":
        wins = rng.binomial(data["w"].astype(int), special.expit(eta - 1))
        return data.assign(y=wins / data["w"])
    if mix.loss == "gamma":
        return data.assign(y=rng.gamma(3 * data["w"], np.exp(eta) / (3 * data["w"])))
    noise = rng.standard_t(3, len(t)) if mix.loss == "huber" else rng.standard_normal(len(t))
    if mix.correlation:
        correlation = field_between(mix, data, data, 2.0, 0.4) + 0.4 * np.eye(len(t))
        noise = np.linalg.cholesky(correlation) @ noise
    return data.assign(y=eta + 0.4 * noise / np.sqrt(data["w"]))


def fit(mix, data):
    terms = ["t", "offset(o)"]
    if mix.shared:
        terms.append("shared(z)")
    if mix.absorbed:
        terms.append(f"absorb({', '.join(mix.absorbed)})")
    return segreg.fit(
        f"y ~ {' + '.join(terms)} | seg(t)",
        data.sample(frac=1, random_state=0),
        weights="w",
        n_pieces=2,
        min_size=40,
        family=mix.loss if mix.loss in FAMILIES else None,
        loss="huber" if mix.loss == "huber" else None,
        continuous=mix.continuous,
        correlation=mix.correlation,
        cov_type="cluster" if mix.cluster else "nonrobust",
        cov_kwds={"groups": mix.cluster} if mix.cluster else None,
    )


@cache
def both(mix):
    data = rows_for(mix)
    result = fit(mix, data)
    cuts, parameters = result.rectangles["t_lower"][1:], {}
    if mix.correlation:
        errors = result.correlation
        parameters = {"length": errors.ranges.get("t"), "nugget": errors.nugget}
    return result, Dense(mix, data, cuts, **parameters)


def new_rows(mix):
    return rows_for(mix, seed=1)[::5].assign(t=lambda rows: rows["t"] + 0.3)


@every_mix
def test_coefficients_errors_and_likelihood(mix):
    result, dense = both(mix)
    assert_allclose(result.params, dense.by_term(dense.theta), rtol=1e-5, atol=1e-7)
    assert_allclose(result.bse, dense.by_term(np.sqrt(dense.covariance.diagonal())), rtol=1e-5)
    assert_allclose(result.fittedvalues.sort_index(), dense.mean, rtol=1e-5, atol=1e-6)
    assert_allclose(result.llf, dense.log_likelihood(), rtol=1e-6)
    parameters = dense.x.shape[1] + (0 if mix.continuous else 1)
    assert result.df_resid == len(dense.y) - parameters
    leverage = (dense.rows @ dense.unscaled * dense.rows).sum(axis=1)
    if mix.correlation in (None, "field(t, by=unit)"):  # Other whitened rows are not unique.
        found = result.diagnostics().influence["leverage"].sort_index()
        assert_allclose(found, leverage, rtol=1e-5)


@every_mix
def test_predictions_and_their_intervals_also_after_saving(mix, tmp_path):
    (result, dense), new = both(mix), new_rows(mix)
    result.save(tmp_path / "model.json", data=True)
    kinds = ["confidence"] if mix.loss in FAMILIES else ["confidence", "prediction"]
    for model, interval in product((result, segreg.load(tmp_path / "model.json")), kinds):
        value, half = dense.predict(new, interval)
        found = model.predict(new, interval=interval, guard=False, scale="link")
        assert_allclose(found["fit"], value, rtol=1e-5, atol=1e-6)
        assert_allclose(found["upper"] - found["fit"], half, rtol=1e-5)
        assert_allclose(found["fit"] - found["lower"], half, rtol=1e-5)


@every_mix
def test_clustered_errors(mix):
    # Whitened rows are unique only when they are summed over whole places.
    result, dense = both(replace(mix, cluster="t" if mix.correlation == "field(t)" else "unit"))
    errors = dense.by_term(np.sqrt(dense.covariance.diagonal()))
    assert_allclose(result.bse, errors, rtol=1e-5)
    if mix.loss == "squares" and mix.together:
        clusters = dense.data[dense.mix.cluster].nunique()
        expected = 2 * stats.t.sf(np.abs(result.params / errors.to_numpy()), clusters - 1)
        assert_allclose(result.pvalues, expected, rtol=1e-3)


@pytest.mark.parametrize("mix", CORRELATED, ids=name_of)
def test_the_correlation_is_at_the_restricted_maximum(mix):
    _, dense = both(mix)
    for longer, more in ((1.2, 0), (1 / 1.2, 0), (1, 0.04), (1, -0.04)):
        length, nugget = (dense.length or 1.0) * longer, np.clip(dense.nugget + more, 1e-6, 0.999)
        other = Dense(mix, dense.data, dense.cuts, length, nugget)
        assert other.restricted_deviance() > dense.restricted_deviance() - 0.01


@pytest.mark.parametrize(
    "mix", [mix for mix in MIXES if mix.continuous and mix.loss != "huber"], ids=name_of
)
def test_no_knot_nearby_fits_better(mix):
    _, dense = both(mix)

    def misfit(knots):
        other = Dense(mix, dense.data, knots, dense.length, dense.nugget)
        if mix.loss == "gamma":  # Its likelihood has a dispersion that would move too.
            return dense.w @ (dense.y / other.mean + np.log(other.mean))
        return -other.log_likelihood()

    assert misfit(dense.cuts) < min(misfit(dense.cuts + step) for step in (-0.5, -0.05, 0.05, 0.5))


@pytest.mark.parametrize(
    "mix",
    [mix for mix in MIXES if mix.loss == "squares" and not mix.continuous],
    ids=name_of,
)
def test_effects_and_the_field_follow_shrunk_slopes(mix):
    (result, dense), new = both(mix), new_rows(mix)
    shrunk, theta = result.shrunk_params, dense.theta.copy()
    assert np.abs(shrunk["t"] - result.params["t"]).max() > 1e-6
    theta[:2] = shrunk["t"]
    if mix.absorbed:
        # Each slope turns about its piece's mean, and the effects are refitted to what is left.
        means = np.bincount(dense.labels, dense.w * dense.data["t"])
        means /= np.bincount(dense.labels, dense.w)
        turn = (theta[:2] - dense.theta[:2]) * means
        theta[2] -= turn[1] - turn[0]
        effects = slice(4 if mix.shared else 3, None)
        change = dense.rows @ (dense.theta - theta)
        theta[effects] += np.linalg.lstsq(dense.rows[:, effects], change, rcond=None)[0]
    else:
        theta[2:4] = shrunk["Intercept"]
    expected = dense.predict(new, "confidence", theta)[0]
    assert_allclose(result.predict(new, shrink=True, guard=False), expected, atol=1e-8)


@pytest.mark.parametrize(
    "mix",
    [
        Mix(shared=True),
        Mix(absorbed=("unit", "batch")),
        Mix(shared=True, correlation="field(t, by=unit)"),
        Mix(absorbed=("unit",), correlation="field(t, by=unit)"),
    ],
    ids=name_of,
)
def test_a_cuts_interval_ends_where_the_likelihood_ratio_passes_hansens_value(mix):
    """It lies between the profile with the pieces' coefficients fixed, and that with all free."""
    data = rows_for(mix)
    data["t"] += np.linspace(0, 0.5, len(data))  # No ties, in the same order.
    result, errors = fit(mix, data), {}
    if mix.correlation:
        errors = {"length": result.correlation.ranges["t"], "nugget": result.correlation.nugget}
    dense = Dense(mix, data, result.rectangles["t_lower"][1:], **errors)
    root, t = dense.whitener * np.sqrt(dense.w), data["t"].to_numpy()
    own = 3 if mix.absorbed else 4
    following = dense.rows[:, own:]
    if mix.shared:  # A shared term follows with what the pieces leave of it.
        following = (
            following - dense.rows[:, :own] @ np.linalg.pinv(dense.rows[:, :own]) @ following
        )

    def rss(cut):
        moved = copy(dense)
        moved.cuts = np.array([cut])
        residuals = root @ (dense.y - dense.offset - moved.design(data) @ dense.theta)
        return ((residuals - following @ np.linalg.pinv(following) @ residuals) ** 2).sum()

    profile = np.array([rss(cut) for cut in t[3:-2]])
    refitted = [Dense(mix, data, [cut], **errors).residuals for cut in t[3:-2]]
    free = np.array([residuals @ residuals for residuals in refitted])
    # The noisier side counts, with five rows' worth of the overall level.
    overall, degrees = (
        dense.residuals @ dense.residuals / result.df_resid,
        result.rectangles["nobs"] - 2,
    )
    sides = np.bincount(dense.labels, dense.residuals**2) * degrees.sum() / result.df_resid
    variance = max((sides + 5 * overall) / (degrees + 5))
    for alpha, critical in ((0.05, 7.3523), (0.2, 4.4971)):  # Hansen (2000), Table I.
        bar = profile.min() + critical * variance
        inner, outer = (3 + np.flatnonzero(values <= bar) for values in (profile, free))
        lower, upper = result.cuts(alpha=alpha).loc[0, ["lower", "upper"]]
        assert t[outer[0] - 1] <= lower <= t[inner[0] - 1]
        assert t[inner[-1]] <= upper <= t[outer[-1]]
