import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from tests.helpers import fit_plain

UTM = 32619


@pytest.fixture
def tracts(boston):
    return gpd.GeoDataFrame(
        boston, geometry=gpd.points_from_xy(boston["lon"], boston["lat"]), crs=4326
    )


def test_a_geometry_stands_for_its_x_and_y(tracts):
    expected = segreg.fit("medv ~ rm | seg(lon, lat)", tracts)
    squares = tracts.set_geometry(
        gpd.GeoSeries(tracts.geometry.array.to_numpy())
        .buffer(0.01, cap_style="square")
        .set_crs(4326)
    )
    for rows, coordinates in ((tracts, "geometry"), (tracts, "geometry.x, geometry.y")):
        result = segreg.fit(f"medv ~ rm | seg({coordinates})", rows)
        assert_allclose(result.params, expected.params)
    assert_allclose(result.predict(squares, field=False), expected.fittedvalues)
    assert list(result.rectangles)[:2] == ["geometry.x_lower", "geometry.x_upper"]
    assert (
        result.to_geojson()["features"][0]["geometry"]
        == expected.to_geojson()["features"][0]["geometry"]
    )


def test_rows_without_a_shape_are_dropped_and_counted(tracts):
    tracts.loc[[3, 9], "geometry"] = [None, gpd.GeoSeries.from_wkt(["POINT EMPTY"])[0]]
    result = segreg.fit(
        "medv ~ rm | seg(geometry)", tracts, correlation="field(geometry)", n_pieces=2
    )
    assert result.glance()["n_dropped"][0] == 2
    assert result.predict(tracts).isna().sum() == 2


@pytest.mark.parametrize("coordinates", ["geometry", "lat, lon"])
def test_the_pieces_come_in_the_datas_own_crs(tracts, coordinates, tmp_path):
    projected = tracts.to_crs(UTM)
    result = fit_plain(f"medv ~ rm | seg({coordinates})", projected)
    result.save(tmp_path / "model.json")
    for model in (result, segreg.load(tmp_path / "model.json")):
        pieces = model.to_geodataframe()
        assert pieces.crs.to_epsg() == UTM
        assert projected.distance(pieces.geometry[result.labels], align=False).max() < 0.01
        assert_allclose(pieces[["Intercept", "rm"]], result.params)
        assert pieces["rule"].tolist() == [piece.rule for piece in result.pieces]
        assert_allclose(model.predict(tracts), result.fittedvalues)  # Converted from degrees.


def test_a_projected_map_keeps_its_shape_and_is_no_geojson(tracts):
    result = segreg.fit("medv ~ rm | seg(geometry)", tracts.to_crs(UTM))
    assert result.plot().get_aspect() == 1
    with pytest.raises(SegregError, match="to_geodataframe"):
        result.to_geojson()


@pytest.fixture
def cube():
    rng = np.random.default_rng(0)
    coords = {
        "time": pd.date_range("2020", periods=6),
        "lat": np.arange(12.0),
        "lon": np.arange(9.0),
    }
    cube = xr.Dataset(coords=coords).assign(
        rain=(("lon", "time", "lat"), rng.random((9, 6, 12))),
        height=(("lat", "lon"), rng.random((12, 9))),
        bounds=(("lat", "side"), np.zeros((12, 2))),
    )
    mean = cube["rain"] * xr.where(cube["lat"] > 4, 3, -1) + cube["height"]
    return cube.assign(
        crop=(mean + 0.1 * rng.standard_normal(mean.shape)).where(cube["height"] < 0.9)
    )


def test_a_dataset_is_a_frame_of_its_cells(cube):
    formula, rows = (
        "crop ~ rain + height | seg(lat, lon, time)",
        cube.drop_vars("bounds").to_dataframe().reset_index(),
    )
    result, expected = (
        segreg.fit(formula, cube, weights=1 + cube["lat"]),
        segreg.fit(formula, rows, weights=1 + rows["lat"]),
    )
    assert (result.n_pieces, result.nobs) == (2, int(cube["crop"].count()))
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    found = result.predict(cube)
    assert isinstance(found, xr.DataArray)
    assert float(abs(found - cube["crop"]).max()) < 0.5
    xr.testing.assert_allclose(result.predict(cube, interval="confidence")["fit"], found)
    xr.testing.assert_allclose(result.predict(cube.isel(time=0)), found.isel(time=0))
    assert result.locate(cube).sel(lat=7).min() == 1
