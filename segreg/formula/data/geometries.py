"""Columns of shapes, which stand for the x and y of their centroids. geopandas is optional."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.columns import holds_shapes
from segreg.formula.data.reference import Reference
from segreg.formula.parser.syntax import quoted, split_formula
from segreg.runtime.jit import Array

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
