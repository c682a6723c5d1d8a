"""Data that comes back in another type, on a grid, in a climate calendar or in another CRS."""

import datetime

import cftime
import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import segreg
from segreg import SegregError
from tests.helpers import fit_plain, prose
from tests.placebos import stations


@pytest.fixture
def rows():
    data = stations(0, 1.0, 12, 10)
    return data.assign(date=np.datetime64("2022-05-01") + data["day"].to_numpy())


@pytest.mark.parametrize(
    ("text", "retyped"),
    [
        ("group(station)", lambda d: d.astype({"station": str})),
        ("field(day, by=station)", lambda d: d.astype({"station": float}).astype({"station": str})),
        ("group(date)", lambda d: d.assign(date=d["date"].dt.strftime("%Y-%m-%d"))),
        ("group(lat, lon)", lambda d: d.astype({"lat": "float32"})),
    ],
)
def test_groups_keep_their_levels_in_another_type(rows, text, retyped):
    result = segreg.fit("y ~ x | seg(x)", rows, correlation=text, n_pieces=1)
    assert_allclose(result.predict(retyped(rows)), result.predict(rows))


def test_labels_that_are_all_text_stay_apart(rows):
    data = rows.astype({"station": str})
    result = segreg.fit("y ~ x | seg(x)", data, correlation="group(station)", n_pieces=1)
    padded = data.assign(station="0" + data["station"])
    assert_allclose(result.predict(padded), result.predict(data, field=False))


@pytest.mark.parametrize(
    "term",
    [
        "I((date - date.min()).astype(int))",
        "I((date - start).astype(int))",
        "I(x * ~flag)",
        "I(date.dt.day > first.day)",
        "bs(x, knots=knots)",
        "C(station, levels=names)",
    ],
)
def test_a_saved_model_keeps_its_constants_and_their_types(rows, tmp_path, term):
    start, flag, first = np.datetime64("2022-04"), np.False_, datetime.date(2022, 5, 4)  # noqa: F841
    knots, names = rows["x"].quantile([0.4, 0.7]), pd.Index(range(12))[::-1]  # noqa: F841
    result = fit_plain(f"y ~ {term} | seg(lon)", rows, n_pieces=1)
    result.save(tmp_path / "model.json")
    loaded = segreg.load(tmp_path / "model.json", trust="first" in term)
    assert_allclose(loaded.predict(rows), result.predict(rows))


def test_a_link_of_another_distribution_is_not_saved(rows, tmp_path):
    family = sm.families.Binomial(sm.families.links.Probit(stats.t(4)))
    result = segreg.fit("I(y > 0) ~ x | seg(lon)", rows, family=family, n_pieces=1)
    with pytest.raises(SegregError, match="cannot be saved"):
        result.save(tmp_path / "model.json")


def test_dask_clusters_of_dates_may_differ_in_their_unit(rows, monkeypatch):
    monkeypatch.setattr("segreg.distributed.robust.BUCKET_NUMBERS", 20)
    parts = [rows[:60].astype({"date": "M8[ms]"}), rows[60:].astype({"date": "M8[ns]"})]
    lazy = dd.from_map(lambda at: parts[at], [0, 1], meta=parts[0][:0])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "date"}, "max_pieces": 1}
    assert_allclose(*(segreg.fit("y ~ x | seg(lon)", d, **options).bse for d in (rows, lazy)))


@pytest.fixture
def grid(rows):
    grid = rows.set_index(["station", "day"])[["x", "y"]].to_xarray()
    return grid.assign(kind=grid["x"].where(grid["x"] > 0).isnull().astype(str))


@pytest.mark.parametrize(
    ("terms", "idle"), [("I(kind == 'True')", "True"), ("bs(x, df=4)", "df"), ("np.abs(x)", "np")]
)
def test_only_the_formulas_variables_span_a_grid(grid, terms, idle):
    grid[idle if idle != "np" else "abs"] = ("depth", np.arange(3.0))
    assert segreg.fit(f"y ~ {terms} | seg(day)", grid, n_pieces=1).nobs == 120


def test_weights_must_lie_on_the_grid(grid):
    with pytest.raises(SegregError, match="the dimension 'member'"):
        segreg.fit("y ~ x | seg(day)", grid, weights=abs(grid["x"]).expand_dims(member=2))


def test_a_grid_keeps_the_order_of_categories(rows):
    data = rows[["x"]].assign(y=pd.Categorical(np.where(rows["y"] > 0, "a", "b"), ["b", "a"]))
    for given in (data.rename_axis("t"), data.rename_axis("t").to_xarray()):
        assert "success is y = a" in prose(segreg.fit("y ~ x | seg(t)", given, family="binomial"))


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian"])
def test_a_climate_calendar_is_dates(calendar):
    time = cftime.num2date(np.arange(300), "days since 0900-01-01", calendar)
    grid = xr.Dataset({"y": ("time", 1.0 * (np.arange(300) >= 100))}, {"time": time})
    result = segreg.fit("y ~ 1 | seg(time)", grid)
    cut = result.cuts()["position"][0]
    assert (cut.year, cut.month, cut.day) == (900, time[99].month, time[99].day)
    assert_allclose(result.predict(grid), grid["y"], atol=1e-12)


@pytest.fixture
def points(rows):
    shapes = geopandas.points_from_xy(4 + rows["lon"], 45 + rows["lat"], crs=4326)
    return geopandas.GeoDataFrame(rows[["x", "y"]], geometry=shapes)


@pytest.mark.parametrize("crs", [4326, 4230, 4807, 2154])
def test_pieces_lie_where_their_shapes_do_in_any_crs(points, crs):
    result = segreg.fit("y ~ x | seg(geometry)", points.to_crs(crs))
    pieces = result.to_geodataframe(crs=3857)
    assert pieces.crs.to_epsg() == 3857
    assert_allclose(pieces.to_crs(4326).total_bounds, points.total_bounds, atol=0.03)
    if crs != 2154:
        features = geopandas.GeoDataFrame.from_features(result.to_geojson())
        assert_allclose(features.total_bounds, points.total_bounds, atol=1e-4)


def test_a_rotated_pole_is_no_longitude(points):
    rotated = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=40 +lon_0=10 +datum=WGS84"
    with pytest.raises(SegregError, match="to_geodataframe"):
        segreg.fit("y ~ x | seg(geometry)", points.to_crs(rotated)).to_geojson()


def test_shapes_are_coordinates_in_a_dict_and_never_labels(points):
    expected = segreg.fit("y ~ x | seg(geometry)", points)
    for given in (dict(points.items()), {name: list(own) for name, own in points.items()}):
        assert_allclose(segreg.fit("y ~ x | seg(geometry)", given).params, expected.params)
    with pytest.raises(SegregError, match="holds shapes"):
        segreg.fit("y ~ x + geometry | seg(x)", points)
    with pytest.warns(UserWarning, match="new shapes have no CRS"):
        expected.predict(given)


def test_a_field_across_the_antimeridian_is_noted(rows):
    data = rows.assign(lon=(179.5 + rows["lon"] + 180) % 360 - 180)
    result = segreg.fit("y ~ x | seg(day)", data, correlation="field(lat, lon)")
    assert "Make a column of lon % 360" in prose(result)
