"""Pieces on a map: which coordinates are longitude and latitude, and GeoJSON."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.shapes import converted, parse_crs
from segreg.formula.syntax import quoted
from segreg.inference.model import Model

OCEAN = 60  # Degrees without a row.
WORDS = {"lon": {"lon", "lng", "long", "longitude"}, "lat": {"lat", "latitude"}}


def guess_axis(model: Model, role: str) -> int | None:
    """Return the one numeric column whose name says "lon" or "lat", if there is just one."""
    found, reference = [], model.encoder.reference
    if reference and reference.plane:
        return (
            reference.plane[role == "lat"]
            if reference.degrees or (not reference.wkt and _in_degrees(model, reference.plane))
            else None
        )
    pairs = zip(model.encoder.coordinates, model.encoder.parsed.coordinates, strict=True)
    for axis, (coordinate, expression) in enumerate(pairs):
        in_degrees = expression.column or (
            len(expression.columns) == 1 and "% 360" in coordinate.name
        )
        if coordinate.kind == "number" and in_degrees and _words(coordinate.name) & WORDS[role]:
            found.append(axis)
    return found[0] if len(found) == 1 else None


def _in_degrees(model: Model, plane: tuple[int, ...]) -> bool:
    """Tell whether shapes without a CRS were made from columns named as longitude and latitude."""
    names = [model.encoder.coordinates[axis].name.lower() for axis in plane]
    return names[0] in WORDS["lon"] and names[1] in WORDS["lat"]


def map_axes(model: Model) -> list[int | None]:
    """Return the coordinates that run east and north, as far as they are known."""
    reference = model.encoder.reference
    return (
        list(reference.plane)
        if reference and reference.plane
        else [guess_axis(model, role) for role in WORDS]
    )


def aspect_of(model: Model, plane: list[int]) -> float | None:
    """Return the ratio of units that keeps shapes on a map; None for any other plane."""
    if plane != map_axes(model):
        return None
    if guess_axis(model, "lat") is None:
        return 1.0
    south, _, north = model.extent[plane[1]]
    return (
        1 / max(math.cos(math.radians((south + north) / 2)), 0.1)
        if -90 <= south <= north <= 90
        else None
    )


def _crosses_seam(model: Model, axis: int) -> bool:
    (low, _, high), (west, east) = model.extent[axis], model.ranges.voids[axis]
    return _are_torn(high - low, east - west)


def _are_torn(extent: float, widest_gap: float) -> bool:
    """Tell whether longitudes lie closer together across their ends than across their middle."""
    return bool(extent <= 360 and widest_gap > max(2 * (360 - extent), OCEAN))


def _seam_note(name: str, lowest: float, remedy: str) -> str:
    name, signed = quoted(name), lowest < 0
    return (
        f"The rows lie on both sides of longitude {180 if signed else 0}, where {name} jumps, so "
        f"neighbours count as far apart. {remedy}"
    )


def crossing_remedy(model: Model) -> str | None:
    """Say how to shift longitudes whose seam runs through the data, if it does."""
    axis = guess_axis(model, "lon")
    if axis is None or not _crosses_seam(model, axis):
        return None
    name = model.encoder.coordinates[axis].name
    return _seam_note(name, model.extent[axis, 0], f"Use cyclic({quoted(name)}, 360) in seg(...).")


def field_crossings(model: Model) -> list[str]:
    """Say how to shift any longitudes in `correlation=` whose seam runs through the data."""
    notes, reference = {}, model.encoder.reference
    for component in model.field.components if model.field else ():
        locator, scale = model.encoder.locators[component.terms[0]], component.scale
        varying = np.flatnonzero(scale.extent > 0)
        for axis, shares in zip(varying, component.places.points.T, strict=True):
            name, extent = locator.term.columns[axis], scale.extent[axis]
            is_longitude = _words(name) & WORDS["lon"] or (
                name.endswith(".x") and reference and reference.degrees
            )
            widest = extent * np.diff(np.sort(shares)).max(initial=0)
            is_open = name not in locator.axes and not scale.is_cyclic[axis]
            if is_longitude and is_open and _are_torn(extent, widest):
                own = quoted(name)
                shifted = f"{own} % 360" if scale.origin[axis] < 0 else f"({own} + 180) % 360 - 180"
                remedy = f"Make a column of {shifted}, and name that in correlation=."
                if name in (coordinate.name for coordinate in model.encoder.coordinates):
                    remedy = f"Use cyclic({own}, 360) in seg(...), and the field wraps too."
                notes[name] = _seam_note(name, scale.origin[axis], remedy)
    return list(notes.values())


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", name)}


def axis_named(model: Model, name: str) -> int:
    """Return the position of a coordinate."""
    names = [coordinate.name for coordinate in model.encoder.coordinates]
    if name not in names:
        raise SegregError(f"{name!r} is not a coordinate. Choose from {', '.join(names)}.")
    return names.index(name)


def geographic_axes(model: Model, lon: str | None, lat: str | None) -> tuple[int, int]:
    """Return the coordinates that are longitude and latitude, or say why GeoJSON cannot be made."""
    coordinates = model.encoder.coordinates
    x, y = (
        guess_axis(model, role) if name is None else axis_named(model, name)
        for role, name in (("lon", lon), ("lat", lat))
    )
    if x is None or y is None or x == y or {coordinates[x].kind, coordinates[y].kind} != {"number"}:
        raise SegregError(
            "GeoJSON needs two numeric coordinates, and must know which is longitude and which "
            f"latitude. Pass lon=... and lat=..., from: {', '.join(c.name for c in coordinates)}. "
            "For projected coordinates, use to_geodataframe()."
        )
    for axis, limit in ((x, 360), (y, 90)):
        if np.abs(_typed_extent(model, axis)).max() > limit:
            raise SegregError(
                f"{coordinates[axis].name!r} goes beyond {limit}, so it is not in degrees. Check "
                "that lon and lat are not swapped; GeoJSON has no projected coordinates."
            )
    if (
        (reference := model.encoder.reference)
        and reference.wkt
        and not reference.degrees
        and {x, y} & set(reference.plane)
    ):
        raise SegregError(
            "GeoJSON has no projected coordinates. Use to_geodataframe().to_crs(4326)."
        )
    return x, y


def features_of(model: Model, x: int, y: int, degrees: bool) -> list[dict[str, Any]]:
    """Return a feature for each piece, in the plane of two coordinates."""
    coordinates = model.encoder.coordinates
    rules, params, features = model.rules, model.fits.params[model.partition.regimes], []
    lower, upper = (c.clip(*model.span.T) for c in model.partition.bounds)
    for piece in range(model.partition.n_pieces):
        (west, south), (east, north) = lower[piece, [x, y]].tolist(), upper[piece, [x, y]].tolist()
        fixed: dict[str, Any] = {"piece": piece, "rule": rules.text(piece)}
        if model.has_regimes:
            fixed["regime"] = int(model.partition.regimes[piece])
        fixed["nobs"] = int(model.sizes[piece])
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
        spans = [(west, east)]
        if degrees and _crosses_seam(model, x):
            start, end = model.ranges.voids[x].tolist()
            spans = [(west, min(east, start)), (max(west, end), east)]
            spans = [s for s in spans if s[0] < s[1]] or [s for s in spans if s[0] == s[1]]
        if degrees:
            spans = _wrapped(spans, -180.0, 360.0)
        elif coordinates[x].period:
            spans = _wrapped(spans, coordinates[x].start, coordinates[x].period)
        geometry = _geometry(spans, south, north)
        features.append(
            {"type": "Feature", "id": piece, "geometry": geometry, "properties": properties}
        )
    return features


def _typed_extent(model: Model, axis: int) -> Array:
    return model.encoder.coordinates[axis].as_typed(model.extent[axis])


def _wrapped(
    spans: list[tuple[float, float]], start: float, period: float
) -> list[tuple[float, float]]:
    """Put stretches of an axis within one period, cut at its ends as in RFC 7946."""
    parts = []
    for west, east in spans:
        turns = period * math.floor((west - start) / period)
        west, east = west - turns, min(east, west + period) - turns
        parts.append((west, min(east, start + period)))
        if east > start + period:
            parts.append((start, east - period))
    return parts


def _geometry(
    spans: list[tuple[float, float]], south: float, north: float
) -> dict[str, Any] | None:
    parts: list[Any] = []
    part: list[Any]
    for left, right in spans:
        ring = [[left, south], [right, south], [right, north], [left, north], [left, south]]
        if left < right and south < north:
            kind, part = "Polygon", [ring]
        elif left < right or south < north:
            kind, part = "LineString", [ring[0], ring[2]]
        else:
            kind, part = "Point", ring[0]
        parts.append(part)
    if not parts:
        return None
    if len(parts) == 1:
        return {"type": kind, "coordinates": parts[0]}
    return {"type": f"Multi{kind}", "coordinates": parts}


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return None if value is pd.NaT else value.isoformat()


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
    degrees &= bool(
        (
            np.abs([_typed_extent(model, axis) for axis in (across, up)]).max(axis=1) <= (360, 90)
        ).all()
    )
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
