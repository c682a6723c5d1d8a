import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import segreg
from segreg import SegregError
from segreg.core import boxes
from tests.seasons import BY_LATITUDE, FORMULA, is_found, regimes_of, seasons, winters


def winter(n=1200, seed=0):
    rng = np.random.default_rng(seed)
    day, x = rng.integers(0, 365, n), rng.normal(size=n)
    is_winter = (day >= 320) | (day < 60)
    y = np.where(is_winter, 4 - x, x) + 0.3 * rng.normal(size=n)
    return pd.DataFrame({"day": day, "x": x, "y": y, "truth": is_winter})


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_seasons_are_found_wherever_the_year_begins(count):
    data = seasons(1, count)
    result = segreg.fit(FORMULA, data)
    moved = segreg.fit(FORMULA, data.assign(day=(data["day"] + 200) % 365))
    assert is_found(result, data)
    assert result.n_pieces == count
    assert (moved.labels == result.labels).all()
    assert len(result.cuts()) == count * (count > 1)
    assert result.df_resid == len(data) - 2 * count - len(result.cuts())


def test_a_piece_that_wraps_has_its_rule_its_bounds_and_its_own_ols():
    data = winter()
    result = segreg.fit(FORMULA, data)
    number = result.locate({"day": [0]}).item()
    piece = result.pieces[number]
    assert piece.rule == "day >= 319.5 or day < 59.5"
    assert piece.bounds["day"] == (319.5, 59.5)
    assert result.rectangles.loc[number, ["day_lower", "day_upper"]].tolist() == [319.5, 59.5]
    for k, own in enumerate(result.pieces):
        assert data.query(own.rule).index.equals(data.index[result.labels == k])
    expected = smf.ols("y ~ x", data[data["truth"]]).fit()
    np.testing.assert_allclose(result.bse.loc[number], expected.bse)
    cuts = result.cuts()
    assert cuts[["position", "lower", "upper"]].to_numpy().tolist() == [
        [59.5, 59, 60],
        [319.5, 319, 320],
    ]
    assert cuts["pieces_above"].tolist() == [(1 - number,), (number,)]
    assert result.predict({"day": [10, 375, -355], "x": [1, 1, 1]}).nunique() == 1


def test_a_winter_that_is_longer_in_the_north_is_one_regime_in_each_half(tmp_path):
    data = winters(0)
    result = segreg.fit(BY_LATITUDE, data)
    assert is_found(result, data)
    assert result.n_pieces == 5
    assert "4 regimes in 5 pieces" in str(result.summary())
    assert (result.cuts()["coordinate"] == "day").sum() == 4
    for k, piece in enumerate(result.pieces):
        assert data.query(piece.rule).index.equals(data.index[result.labels == k])
    result.save(tmp_path / "model.json")
    loaded = segreg.load(tmp_path / "model.json")
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
    assert result.plot().figure.axes
    assert result.stability(3, n_jobs=1)["jaccard"].min() > 0.8


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", {"n_pieces": 2}),
        ("x", {"max_pieces": 2, "penalty": 0.1}),
        ("x", {"loss": "huber"}),
        ("x", {"honest": True}),
        ("x", {"regimes": True}),
        ("x", {"correlation": "field(day)"}),
        ("x", {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}),
        ("x + shared(w) + absorb(g)", {}),
    ],
)
def test_every_model_finds_the_winter(terms, options):
    data = winter().assign(g=lambda d: d.index % 30, w=lambda d: np.sin(d.index))
    result = segreg.fit(f"y ~ {terms} | seg(cyclic(day, 365))", data, **options)
    assert result.n_pieces == 2
    assert pd.crosstab(result.locate(data), data["truth"]).max(axis=1).sum() > 0.99 * len(data)
    np.testing.assert_allclose(result.cuts()["position"], [59.5, 319.5], atol=1)
    assert list(result.path(3).index) == [1, 2, 3]


def test_counts_by_hour_are_a_glm_in_each_piece():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"hour": rng.integers(0, 24, 900)})
    is_night = (data["hour"] >= 22) | (data["hour"] < 6)
    data["y"] = rng.poisson(np.where(is_night, 2, 9))
    result = segreg.fit("y ~ 1 | seg(cyclic(hour, period=24))", data, family="poisson")
    night = [piece.rule for piece in result.pieces].index("hour >= 21.5 or hour < 5.5")
    assert np.exp(result.params.loc[night, "Intercept"]) == pytest.approx(
        data["y"][is_night].mean()
    )


def test_dates_are_days_of_the_year_and_their_field_runs_along_the_dates(tmp_path):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2018-01-01", "2021-12-31", tz="Europe/Paris")
    is_winter = (dates.strftime("%m%d") >= "1116") | (dates.month < 3)
    noise = sm.tsa.arma_generate_sample([1, -0.8], [1], len(dates), distrvs=rng.standard_normal)
    data = pd.DataFrame({"date": dates, "y": 12 * is_winter + noise})
    result = segreg.fit("y ~ 1 | seg(cyclic(date))", data)
    rules = {piece.rule for piece in result.pieces}
    assert rules == {"date >= Nov 16 or date < Mar 1", "Mar 1 <= date < Nov 16"}
    options = {"cuts": {"date": ["Mar 1", "2019-11-16"]}, "correlation": "field(date)"}
    named = segreg.fit(
        "y ~ is_winter | seg(date)",
        data.assign(is_winter=is_winter),
        n_pieces=1,
        correlation="field(date)",
    )
    for fit in (result, segreg.fit("y ~ 1 | seg(cyclic(date))", data, **options)):
        assert {piece.rule for piece in fit.pieces} == rules
        assert fit.llf == pytest.approx(named.llf, abs=0.01)
    result.save(tmp_path / "model.json", data=True)
    pd.testing.assert_series_equal(
        segreg.load(tmp_path / "model.json").predict(data), result.predict(data)
    )
    both = segreg.fit("y ~ 1 | seg(cyclic(date), date)", data)
    assert both.pieces[0].rule.count("cyclic(date)") >= 1
    assert both.n_pieces == 2


def test_a_field_on_a_circle_is_the_dense_gls_by_chords():
    rng = np.random.default_rng(0)
    angle, x = rng.uniform(0, 360, 50), rng.normal(size=50)
    chords = 360 / np.pi * np.abs(np.sin(np.pi * (angle[:, None] - angle) / 360))
    y = x + rng.multivariate_normal(np.zeros(50), np.exp(-chords / 40) + 0.1 * np.eye(50))
    data = {"angle": angle, "x": x, "y": y}
    result = segreg.fit(
        "y ~ x | seg(cyclic(angle, 360))",
        data,
        correlation="field(angle)",
        n_pieces=1,
        cov_type="nonrobust",
    )
    nugget, length = result.correlation.nugget, result.correlation.ranges["angle"]
    covariance = (1 - nugget) * np.exp(-chords / length) + nugget * np.eye(50)
    expected = sm.GLS(y, sm.add_constant(x), covariance).fit()
    np.testing.assert_allclose(result.params.loc[0], expected.params, rtol=1e-6)
    np.testing.assert_allclose(result.bse.loc[0], expected.bse, rtol=1e-6)
    assert np.ptp(result.predict({"angle": [-1e-6, 1e-6, 360], "x": [0, 0, 0]})) < 1e-5


def test_given_cuts_are_the_interacted_regression():
    data = winter()
    result = segreg.fit(FORMULA, data, cuts={"day": [320, 60 + 365]}, cov_type="nonrobust")
    assert [piece.rule for piece in result.pieces] == ["60 <= day < 320", "day >= 320 or day < 60"]
    expected = smf.ols("y ~ 0 + C(truth) + C(truth):x", data).fit()
    np.testing.assert_allclose(result.bse.to_numpy().T.ravel(), expected.bse)
    assert result.cuts()[["position", "lower", "upper"]].to_numpy().tolist() == [
        [60] * 3,
        [320] * 3,
    ]


@pytest.mark.parametrize("sample", [5000, 700])
def test_dask_finds_the_same_winter(sample, monkeypatch):
    monkeypatch.setattr("segreg.distributed.scanning.SAMPLE_ROWS", sample)
    monkeypatch.setattr("segreg.distributed.scanning.FEWEST_ROWS", sample)
    data = winter(3000, 2)
    result, expected = (segreg.fit(FORMULA, own) for own in (dd.from_pandas(data, 3), data))
    assert result.nobs == 3000
    agreement = np.isclose(result.fittedvalues.compute(), expected.fittedvalues, atol=0.05)
    assert agreement.mean() > 0.995


def test_the_pacific_is_in_one_piece_and_its_geojson_is_cut_at_the_antimeridian():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 1500), rng.uniform(-60, 60, 1500)
    data = {"lon": lon, "lat": lat, "y": 5.0 * (np.abs(lon) > 150) + rng.normal(size=1500)}
    result = segreg.fit("y ~ 1 | seg(cyclic(lon, 360), lat)", data)
    assert result.n_pieces == 2
    assert len(set(regimes_of(result)[np.abs(lon) > 151])) == 1
    features = json.loads(json.dumps(result.to_geojson()))["features"]
    assert sorted(f["geometry"]["type"] for f in features) == ["MultiPolygon", "Polygon"]
    areas = result.to_geodataframe()
    assert areas.is_valid.all()
    assert np.abs(areas.total_bounds[::2]).max() == 180


@pytest.mark.parametrize(
    ("coordinate", "options", "message"),
    [
        ("cyclic(day)", {}, "needs a period above 0"),
        ("cyclic(day, -1)", {}, "needs a period above 0"),
        ("cyclic(day, x)", {}, "needs a period above 0"),
        ("cyclic(day, 1, 2)", {}, r"as cyclic\(hour, 24\)"),
        ("cyclic(truth, 2)", {}, "needs numbers"),
        ("cyclic(day, 365) + 1", {}, "around a whole coordinate"),
        ("cyclic(day, 365)", {"cuts": {"day": [60, 425]}}, "one cut leaves a circle"),
        ("cyclic(day, 365)", {"continuous": True}, "a circle has none"),
        ("cyclic(day, 365)", {"method": "merge"}, "two ends"),
    ],
)
def test_what_cannot_wrap_says_why(coordinate, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(f"y ~ x | seg({coordinate})", winter(100), **options)


def test_a_period_may_be_an_expression():
    data, turn = winter().assign(angle=lambda d: d["day"] / 365 * 2 * np.pi), 2
    assert segreg.fit("y ~ x | seg(cyclic(angle, turn * np.pi))", data).n_pieces == turn


@given(st.sets(st.integers(1, 11)), st.integers(0, 11))
def test_turned_boxes_hold_the_same_ranks(cuts, rank):
    ends = np.array([0, *sorted(cuts), 12])
    lower, upper, source = boxes.turned(ends[:-1, None], ends[1:, None], 0, rank)
    owner = np.full(12, -1)
    for low, high, piece in zip(lower[:, 0], upper[:, 0], source, strict=True):
        owner[low:high] = piece
    assert np.roll(owner, rank).tolist() == np.repeat(range(len(cuts) + 1), np.diff(ends)).tolist()
