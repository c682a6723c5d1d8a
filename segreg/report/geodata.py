"""The pieces as a GeoDataFrame, or as GeoJSON."""

import json
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.reference import converted, parse_crs
from segreg.inference.model import Model
from segreg.report.geography import axis_named, features_of, geographic_axes, guess_axis, map_axes


def to_geodataframe(model: Model, x: str | None, y: str | None, crs: Any) -> Any:
    """Return a line for each piece, in the CRS of the training data if that had one."""
    try:
        import geopandas
    except ImportError as error:
        raise ImportError("to_geodataframe() needs geopandas: pip install geopandas.") from error

    coordinates, reference = model.encoder.coordinates, model.encoder.reference
    across, up = (
        known if name is None else axis_named(model, name)
        for known, name in zip(map_axes(model), (x, y), strict=True)
    )
    if (
        across is None
        or up is None
        or across == up
        or {coordinates[across].kind, coordinates[up].kind} != {"number"}
    ):
        raise SegregError(
            "A GeoDataFrame needs two numeric coordinates, and must know which runs east and which "
            f"north. Pass x=... and y=..., from: {', '.join(c.name for c in coordinates)}."
        )
    own = reference is not None and reference.plane == (across, up)
    degrees = (across, up) == (guess_axis(model, "lon"), guess_axis(model, "lat"))
    degrees &= bool((np.abs(model.extent[[across, up]]).max(axis=1) <= (360, 90)).all())
    of_data, asked = reference and reference.wkt, None if crs is None else parse_crs(crs)
    # `crs` names the coordinates' own only if that is not known; otherwise it is the one to give.
    source: Any
    if own and of_data:
        source, target = of_data, asked
    elif degrees and not (asked and asked.is_geographic):
        source, target = "EPSG:4326", asked or of_data
    else:
        source, target = asked, of_data
    # The data's own longitudes stay as they are, so that its rows lie within the pieces.
    features = features_of(model, across, up, degrees and not own)
    table = geopandas.GeoDataFrame.from_features(features, source)
    shapes = table.pop("geometry")
    number = next(name for name in reversed(table.columns) if name.rstrip("_") == "piece")
    table = (
        pd.DataFrame(table).drop(columns=number).astype(dict.fromkeys(model.encoder.terms, float))
    )
    first = [name for name in table.columns if name not in model.encoder.terms]
    table = geopandas.GeoDataFrame(
        table[[*first, *model.encoder.terms]], geometry=shapes
    ).rename_axis("piece")
    return converted(table, target)


def to_geojson(model: Model, lon: str | None, lat: str | None) -> dict[str, Any]:
    """Return a FeatureCollection in WGS 84, with one feature for each piece."""
    x, y = geographic_axes(model, lon, lat)
    reference = model.encoder.reference
    is_foreign = (
        reference and reference.wkt and reference.plane == (x, y) and not reference.is_wgs84
    )
    features = features_of(model, x, y, degrees=not is_foreign)
    if is_foreign:
        shapes = to_geodataframe(model, None, None, 4326).geometry
        for feature, shape in zip(features, shapes, strict=True):
            feature["geometry"] = json.loads(json.dumps(shape.__geo_interface__))
    return {"type": "FeatureCollection", "features": features}
