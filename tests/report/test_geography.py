import json

import geopandas
import numpy as np
import pytest
import shapely
import xarray
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import segreg
from segreg import SegregError
from tests.helpers import FORMULA, fit_plain


@pytest.mark.parametrize("coordinates", ["lat, lon", "lon, lat"])
def test_polygons_are_clipped_counterclockwise_and_longitude_first(boston, coordinates):
    result = segreg.fit(f"medv ~ rm + chas | seg({coordinates})", boston, correlation=None)
    features = json.loads(json.dumps(result.to_geojson(), allow_nan=False))["features"]
    x, y = np.array([f["geometry"]["coordinates"][0] for f in features]).transpose(2, 0, 1)
    assert (x.min(), y.max()) == (boston["lon"].min(), boston["lat"].max())
    signed_area = (x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).sum(axis=1) / 2
    assert (signed_area > 0).all()
    assert signed_area.sum() == pytest.approx(np.ptp(boston["lon"]) * np.ptp(boston["lat"]))
    assert [f["properties"]["rm"] for f in features] == result.params["rm"].tolist()
    assert None in [f["properties"]["chas"] for f in features]


def test_other_coordinates_become_properties():
    storms = segreg.datasets.load_storms()[::10].rename(columns={"lon": "Longitude"})
    result = segreg.fit("wind ~ pressure | seg(time, lat, Longitude)", storms)
    ends = {f["properties"]["time_upper"] for f in result.to_geojson()["features"]}
    assert ends == {None} | {t.isoformat() for t in result.rectangles["time_upper"].dropna()}


def test_it_asks_when_names_do_not_tell(data):
    result = segreg.fit(FORMULA, data.assign(s=data["s"] * 170))
    with pytest.raises(SegregError, match=r"Pass lon=\.\.\. and lat=\.\.\., from: s, t"):
        result.to_geojson()
    with pytest.raises(SegregError, match="swapped"):
        result.to_geojson(lon="t", lat="s")
    assert len(result.to_geojson(lon="s", lat="t")["features"]) == 2


def longitudes(geometry):
    rings = (
        geometry["coordinates"] if geometry["type"] == "MultiPolygon" else [geometry["coordinates"]]
    )
    return [(ring[0][0][0], ring[0][1][0]) for ring in rings]


@pytest.mark.parametrize("wrapped", [False, True])
def test_geojson_is_cut_at_the_antimeridian(data, wrapped):
    lon = 170 + 40 * data["s"]
    frame = data.assign(lon=(lon + 180) % 360 - 180 if wrapped else lon, lat=data["t"])
    features = segreg.fit("y ~ x | seg(lon, lat)", frame).to_geojson()["features"]
    spans = np.array([span for feature in features for span in longitudes(feature["geometry"])])
    assert np.abs(spans).max() <= 180
    assert np.diff(spans).min() > 0
    assert np.diff(spans).sum() == pytest.approx(40, abs=0.6)


def test_geojson_of_a_transect_is_lines(data):
    result = segreg.fit("y ~ x | seg(lon, lat)", data.assign(lon=data["s"], lat=5.0))
    assert [f["geometry"]["type"] for f in result.to_geojson()["features"]] == ["LineString"] * 2


def pacific(crs=4326):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(170, 190, 200), rng.uniform(44, 48, 200)
    points = geopandas.points_from_xy(lon, lat, crs=4326)
    y = 3 * (lat > 46) + 6 * (lon > 184) + rng.normal(0, 0.3, 200)
    return geopandas.GeoDataFrame({"y": y}, geometry=points).to_crs(crs)


@pytest.mark.parametrize("radius", [0, 0.5])
def test_converted_rows_keep_their_side_of_the_antimeridian(radius):
    data = pacific()
    data = (
        data.set_geometry(shapely.buffer(data.geometry.to_numpy(), radius), crs=4326)
        if radius
        else data
    )
    result = fit_plain("y ~ 1 | seg(geometry)", data)
    assert result.locate(data.to_crs(3832)).equals(result.labels)


@pytest.mark.parametrize(("own", "asked"), [(3832, 4326), (3832, 3857), (4326, 3857), (4326, 3832)])
def test_converted_pieces_are_cut_at_the_seam(own, asked):
    data = pacific(own)
    result = fit_plain("y ~ 1 | seg(geometry)", data)
    pieces = result.to_geodataframe(crs=asked)
    assert pieces.is_valid.all()
    holds = pieces.geometry[result.labels].intersects(data.to_crs(asked), align=False)
    assert holds.mean() > 0.97
    assert pieces.to_crs(3832).area.sum() == pytest.approx(
        shapely.box(*data.to_crs(3832).total_bounds).area, rel=0.01
    )


def test_a_piece_round_the_pole_holds_it():
    x, y = np.random.default_rng(0).uniform(-1e6, 1e6, (2, 100))
    data = geopandas.GeoDataFrame(
        {"y": np.sin(x)}, geometry=geopandas.points_from_xy(x, y, crs=3031)
    )
    (shape,) = fit_plain("y ~ 1 | seg(geometry)", data).to_geodataframe(crs=4326).geometry
    assert shape.is_valid
    assert shapely.contains_xy(shape, [-179, 0, 90], -89.9).all()


def test_a_prediction_on_a_grid_spans_only_what_it_reads():
    values = np.random.default_rng(1).normal(size=(2, 9, 8))
    variables = {name: (("lat", "lon"), own) for name, own in zip("xy", values, strict=True)}
    grid = xarray.Dataset(variables, {"lon": np.arange(8.0), "lat": np.arange(9.0)})
    result = fit_plain("y ~ x | seg(lat, lon)", grid)
    assert result.predict(grid.assign(y=grid["y"].expand_dims(run=3))).dims == ("lat", "lon")
    assert result.locate(grid.assign(x=grid["x"].expand_dims(run=3))).dims == ("lat", "lon")


@pytest.mark.parametrize("start", ["0001-01-01", "9996-01-01"])
def test_a_model_run_is_drawn_in_years_that_matplotlib_lacks(start):
    time = xarray.date_range(start, periods=60, freq="MS", calendar="noleap", use_cftime=True)
    run = xarray.Dataset({"y": ("time", np.sin(np.arange(60.0) ** 2))}, {"time": time})
    ax = fit_plain("y ~ 1 | seg(time)", run).plot(ax=Figure().add_subplot())
    FigureCanvasAgg(ax.figure).draw()
    assert ax.get_xlim() == pytest.approx((int(start[:4]), int(start[:4]) + 5), abs=0.2)
