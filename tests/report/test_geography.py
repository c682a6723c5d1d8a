import json

import numpy as np
import pytest

import segreg
from segreg import SegregError
from tests.helpers import FORMULA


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
