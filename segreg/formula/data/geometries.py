"""Columns of shapes, which stand for the x and y of their centroids. geopandas is optional."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.parser.syntax import quoted, split_formula
from segreg.runtime.jit import Array

PARTS = {".x": 0, ".y": 1, ".centroid.x": 0, ".centroid.y": 1}
COMPARED = 200


@dataclass(frozen=True)
class Reference:
    """The coordinate reference system of a GeoDataFrame."""

    wkt: str | None
    degrees: bool
    plane: tuple[int, ...]
    """The coordinates that are its x and y; none if the model has no such."""


def shape_columns(data: Any) -> tuple[str, ...]:
    """Return the names of a frame's columns of shapes."""
    if not isinstance(data, pd.DataFrame):
        return ()
    return tuple(
        name
        for at, (name, dtype) in enumerate(data.dtypes.items())
        if isinstance(name, str)
        and (
            dtype.name == "geometry"
            or (dtype.name == "object" and len(data) and hasattr(data.iloc[0, at], "geom_type"))
        )
    )


def centroids(column: pd.Series, reference: Reference | None = None) -> Array:
    """Return x and y, each by row; NaN for no shape. Shapes in another CRS are converted first."""
    import shapely

    shapes: Any = column.array
    if reference and reference.wkt and getattr(shapes, "crs", None) and shapes.crs != reference.wkt:
        shapes = shapes.to_crs(reference.wkt)
    points = shapely.centroid(np.where(column.isna(), None, np.asarray(shapes, object)))  # type: ignore[call-overload]
    return np.asarray(shapely.bounds(points)[:, :2].T)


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
    names = shape_columns(data)
    read = [name for name in names if any(name + part in used for part in PARTS)]
    if not names:
        return None
    systems = [getattr(data[name].array, "crs", None) for name in read or names[:1]]
    if any(crs != systems[0] for crs in systems):
        raise SegregError(f"{' and '.join(read)} differ in their CRS. Convert one with .to_crs().")
    rows = np.flatnonzero(keep)
    some = np.arange(len(rows))[:: len(rows) // COMPARED + 1]
    found = [
        np.flatnonzero(np.isclose(coordinates[:, some], values, rtol=1e-9, atol=0).all(axis=1))
        for values in centroids(data[(read or names)[0]].iloc[rows[some]])
    ]
    plane = tuple(int(axes[0]) for axes in found if len(axes))
    crs = systems[0]
    return Reference(
        crs and crs.to_wkt(), bool(crs and crs.is_geographic), plane * (len(set(plane)) == 2)
    )
