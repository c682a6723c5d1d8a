"""Pieces on a map: which coordinates are longitude and latitude, and GeoJSON."""

import re
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.inference.model import Model
from segreg.report.rules import Rules

WORDS = {"lon": {"lon", "lng", "long", "longitude"}, "lat": {"lat", "latitude"}}


def guess_axis(model: Model, role: str) -> int | None:
    """Return the one numeric column whose name says "lon" or "lat", if there is just one."""
    found = []
    pairs = zip(model.encoder.coordinates, model.encoder.parsed.coordinates, strict=True)
    for axis, (coordinate, expression) in enumerate(pairs):
        words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", coordinate.name)}
        if coordinate.kind == "number" and expression.column and words & WORDS[role]:
            found.append(axis)
    return found[0] if len(found) == 1 else None


def axis_named(model: Model, name: str) -> int:
    """Return the position of a coordinate."""
    names = [coordinate.name for coordinate in model.encoder.coordinates]
    if name not in names:
        raise SegregError(f"{name!r} is not a coordinate. Choose from {', '.join(names)}.")
    return names.index(name)


def to_geojson(model: Model, lon: str | None, lat: str | None) -> dict[str, Any]:
    """Return a FeatureCollection with one polygon for each piece."""
    coordinates = model.encoder.coordinates
    x, y = (
        guess_axis(model, role) if name is None else axis_named(model, name)
        for role, name in (("lon", lon), ("lat", lat))
    )
    if x is None or y is None or x == y or {coordinates[x].kind, coordinates[y].kind} != {"number"}:
        raise SegregError(
            "GeoJSON needs two numeric coordinates, and must know which is longitude and which "
            f"latitude. Pass lon=... and lat=..., from: {', '.join(c.name for c in coordinates)}."
        )
    for axis, limit in ((x, 360), (y, 90)):
        if np.abs(model.extent[axis]).max() > limit:
            raise SegregError(
                f"{coordinates[axis].name!r} goes beyond {limit}, so it is not in degrees. Check "
                "that lon and lat are not swapped; GeoJSON has no projected coordinates."
            )
    rules, params, features = Rules(model), model.fits.params, []
    lower, upper = (c.clip(model.extent[:, 0], model.extent[:, 2]) for c in model.partition.bounds)
    for piece in range(model.partition.n_pieces):
        (west, south), (east, north) = lower[piece, [x, y]].tolist(), upper[piece, [x, y]].tolist()
        fixed: dict[str, Any] = {"piece": piece, "rule": rules.text(piece)}
        fixed["nobs"] = int(model.sums.nobs[piece])
        for axis, (name, bounds) in enumerate(rules.bounds(piece).items()):
            if coordinates[axis].levels:
                fixed[f"{name}_levels"] = list(bounds)
            elif axis not in (x, y):
                fixed[f"{name}_lower"], fixed[f"{name}_upper"] = map(_plain, bounds)
        properties = dict(
            zip(model.encoder.terms, map(_plain, params[piece].tolist()), strict=True)
        )
        for name, value in fixed.items():
            while name in properties:  # A term keeps its name.
                name += "_"
            properties[name] = value
        ring = [[west, south], [east, south], [east, north], [west, north], [west, south]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        features.append(
            {"type": "Feature", "id": piece, "geometry": geometry, "properties": properties}
        )
    return {"type": "FeatureCollection", "features": features}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return None if value is pd.NaT else value.isoformat()
