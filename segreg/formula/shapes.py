"""Columns of shapes, which stand for their centroids, and their coordinate reference system."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import holds_shapes
from segreg.formula.syntax import quoted, split_formula

EDGE_POINTS = 200  # Across the whole map, so that edges can bend in another CRS.
SEAM = 1e-9  # Degrees. A point on the seam itself could be projected to either side.


@dataclass(frozen=True)
class Reference:
    """The coordinate reference system (CRS) of a GeoDataFrame."""

    wkt: str | None
    degrees: bool
    """Its axes are longitude and latitude."""
    plane: tuple[int, ...]
    """The coordinates that are its x and y; none if the model has no such."""
    bounds: tuple[float, ...] = ()
    """West, south, east and north of the training shapes, if they are known."""

    @property
    def is_wgs84(self) -> bool:
        """Whether it is the CRS of GeoJSON."""
        return bool(re.search(r'ID\["(EPSG",4326|OGC","CRS84")\]\]$', self.wkt or ""))

    def conformed(self, shapes: Any) -> Any:
        """Return an array of new shapes in this CRS."""
        own = getattr(shapes, "crs", None)
        if self.wkt and own:
            if own == self.wkt:
                return shapes
            return (
                _in_one_turn(shapes.to_crs(self.wkt)) if self.degrees else shapes.to_crs(self.wkt)
            )
        if self.wkt or own:
            lacking = "new" if self.wkt else "training"
            warnings.warn(
                f"The {lacking} shapes have no CRS, so they are taken to be in that of the others. "
                "Give them theirs with .set_crs().",
                stacklevel=7,
            )
        return shapes

    def wrapped(self, x: Array) -> Array:
        """Move longitudes by whole turns to the training shapes' side of the antimeridian."""
        if not (self.degrees and self.bounds):
            return x
        west, _, east, _ = self.bounds
        turns = np.round((x - (west + east) / 2) / 360)
        return np.where((west <= x) & (x <= east), x, x - 360 * turns)


def _in_one_turn(shapes: Any) -> Array:
    """Keep each shape's longitudes together, where a conversion has wrapped some of them."""
    import shapely

    shapes = np.array(shapes, object)
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    first = points[np.searchsorted(owner, owner), 0]
    points[:, 0] -= 360 * np.round((points[:, 0] - first) / 360)
    return np.asarray(shapely.set_coordinates(shapes, points))


def parse_crs(crs: Any) -> Any:
    """Parse the caller's name for a CRS."""
    import pyproj  # It comes with geopandas, which is optional.

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise SegregError(f"crs={crs!r} is not known. Pass an EPSG code, such as 4326.") from None


def converted(table: Any, crs: Any) -> Any:
    """Return a GeoDataFrame of rectangles in another CRS, where their edges may bend."""
    import shapely

    if crs is None or table.crs is None or table.crs == crs:
        return table
    west, south, east, north = table.total_bounds
    source = table.segmentize(max(east - west, north - south) / EDGE_POINTS or 1.0)
    shapes = source.to_crs(crs)
    west, _, east, _ = shapes.total_bounds
    points, part = shapely.get_coordinates(shapes.explode().to_numpy(), return_index=True)
    is_jump = (np.abs(np.diff(points[:, 0])) > (east - west) / 4) & (np.diff(part) == 0)
    if is_jump.any() and east - west > 0:  # Some edge crosses the CRS's seam.
        geographic = shapes.crs.geodetic_crs
        centre = _central_meridian(shapes.crs)
        in_degrees = source.to_crs(geographic)
        shapes = in_degrees.apply(_cut_at_seam, centre=centre).set_crs(geographic).to_crs(crs)
    # Parts that were cut at another seam may touch here.
    joined = [
        s if s is None or s.is_valid else shapely.union_all(shapely.get_parts(s)) for s in shapes
    ]
    return table.set_geometry(joined, crs=shapes.crs)


def _central_meridian(crs: Any) -> float:
    parameters = crs.coordinate_operation.params if crs.is_projected else []
    return next((float(p.value) for p in parameters if p.name.startswith("Longitude of")), 0.0)


def _cut_at_seam(shape: Any, centre: float) -> Any:
    """Return a polygon in degrees as parts that lie within 180 of a central meridian."""
    import shapely

    if shape is None or not shape.geom_type.endswith("Polygon"):
        return shape
    parts = []
    for polygon in shapely.get_parts(shape):
        ring = shapely.get_coordinates(polygon.exterior)
        ring[:, 0] = np.unwrap(ring[:, 0], period=360)
        if abs(ring[-1, 0] - ring[0, 0]) > 180:  # It goes round a pole.
            pole = np.copysign(90, ring[:, 1].mean())
            ring = np.vstack([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
        for turn in (-720, -360, 0, 360, 720):
            moved = shapely.make_valid(shapely.Polygon(ring + np.array([turn, 0])))
            inside = moved & shapely.box(centre - 180 + SEAM, -90, centre + 180 - SEAM, 90)
            parts += [part for part in shapely.get_parts(inside) if part.area]
    return shapely.union_all(parts)


PARTS = {".x": 0, ".y": 1, ".centroid.x": 0, ".centroid.y": 1}
COMPARED = 200


def shape_columns(data: Any) -> tuple[str, ...]:
    """Return the names of the columns of shapes, in a frame or a dict."""
    if isinstance(data, pd.DataFrame):
        kinds = enumerate(data.dtypes)
        may_be = [at for at, dtype in kinds if dtype.name in ("geometry", "object")]
        columns = [(data.columns[at], data.iloc[:, at]) for at in may_be]
    else:
        columns = list(data.items()) if isinstance(data, Mapping) else []
    return tuple(name for name, values in columns if isinstance(name, str) and holds_shapes(values))


def centroids(column: Any, reference: Reference | None = None) -> Array:
    """Return x and y, each by row; NaN for no shape. Shapes in another CRS are converted first."""
    import shapely

    shapes = _as_array(column) if reference is None else reference.conformed(_as_array(column))
    points = shapely.centroid(np.where(pd.isna(shapes), None, np.asarray(shapes, object)))  # type: ignore[call-overload]
    x, y = shapely.bounds(points)[:, :2].T
    return np.array([x if reference is None else reference.wrapped(x), y])


def _as_array(column: Any) -> Any:
    """Return shapes in a pandas array, which keeps any CRS."""
    return (column if isinstance(column, pd.Series) else pd.Series(column)).array


def spell_out(formula: str, correlation: Any, data: Any) -> tuple[str, Any]:
    """Write `seg(geometry)` and `field(geometry)` with `geometry.x, geometry.y`."""
    parts = split_formula(formula)
    for name in shape_columns(data):
        pair, spellings = f"{quoted(name + '.x')}, {quoted(name + '.y')}", (name, f"`{name}`")
        if set(spellings) & set(parts.coordinates):
            listed = ", ".join(pair if text in spellings else text for text in parts.coordinates)
            parts = split_formula(formula := f"{parts.response} ~ {parts.terms} | seg({listed})")
        if isinstance(correlation, str):
            correlation = re.sub(
                rf"(?<=[(,])\s*`?{re.escape(name)}`?\s*(?=[,)])", pair, correlation
            )
    return formula, correlation


def learn_reference(
    data: Any, used: list[str], keep: Array, coordinates: Array
) -> Reference | None:
    """Record the CRS of the shapes that the formula `used`, or else of the frame's own."""
    if not (read := _read_or_first(data, used)):
        return None
    systems = [getattr(_as_array(data[name]), "crs", None) for name in read]
    if any(crs != systems[0] for crs in systems):
        raise SegregError(f"{' and '.join(read)} differ in their CRS. Convert one with .to_crs().")
    rows = np.flatnonzero(keep)
    some = np.arange(len(rows))[:: len(rows) // COMPARED + 1]
    found = [
        np.flatnonzero(np.isclose(coordinates[:, some], values, rtol=1e-9, atol=0).all(axis=1))
        for values in centroids(_as_array(data[read[0]])[rows[some]])
    ]
    plane = tuple(int(axes[0]) for axes in found if len(axes))
    crs = systems[0]
    degrees = bool(crs and crs.is_geographic and not crs.is_derived)  # As a rotated pole is.
    plane = plane if len(set(plane)) == 2 else ()
    import shapely

    bounds = shapely.total_bounds(np.asarray(_as_array(data[read[0]]), object)[keep])
    return Reference(crs and crs.to_wkt(), degrees, plane, tuple(bounds.tolist()))


def kept_shapes(data: Any, used: list[str], keep: Array) -> dict[str, Any]:
    """Return by name a copy of the shapes that `learn_reference` goes by, for the rows kept."""
    return {name: _as_array(data[name])[keep] for name in _read_or_first(data, used)[:1]}


def _read_or_first(data: Any, used: list[str]) -> list[str]:
    names = shape_columns(data)
    return [name for name in names if any(name + part in used for part in PARTS)] or [*names[:1]]
