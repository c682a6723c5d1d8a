"""The pieces as a GeoDataFrame."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.inference.model import Model
from segreg.report.geography import axis_named, features_of, guess_axis, map_axes

EDGE_POINTS = 200  # Across the whole map, so that edges can bend in another CRS.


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
    crs = (
        crs or (reference.wkt if own and reference else None) or ("EPSG:4326" if degrees else None)
    )
    # The data's own longitudes stay as they are, so that its rows lie within the pieces.
    table = geopandas.GeoDataFrame.from_features(
        features_of(model, across, up, degrees and not own), crs
    )
    shapes = table.pop("geometry")
    number = next(name for name in reversed(table.columns) if name.rstrip("_") == "piece")
    table = (
        pd.DataFrame(table).drop(columns=number).astype(dict.fromkeys(model.encoder.terms, float))
    )
    first = [name for name in table.columns if name not in model.encoder.terms]
    table = geopandas.GeoDataFrame(
        table[[*first, *model.encoder.terms]], geometry=shapes
    ).rename_axis("piece")
    if reference and reference.wkt and table.crs and table.crs != reference.wkt:
        step = np.ptp(model.extent[[across, up]], axis=1).max() / EDGE_POINTS or 1.0
        return table.set_geometry(table.segmentize(step)).to_crs(reference.wkt)
    return table
