"""Which two coordinates a map shows, and which range of the others each panel has."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.columns import Kind, conform, plain
from segreg.inference.model import Model
from segreg.report.geography import axis_named, map_axes
from segreg.runtime.jit import Array

MOST_PANELS = 12


class Slice(NamedTuple):
    """A box of the space, unbounded in the plane."""

    lower: Array
    upper: Array

    def holds(self, coordinates: Array) -> Array:
        """Tell which rows lie in it."""
        return np.all((self.lower <= coordinates.T) & (self.upper > coordinates.T), axis=1)

    def title(self, model: Model) -> str:
        """Describe it as a rule; nothing if it is the whole space."""
        bounded = np.isfinite([self.lower, self.upper]).any()
        return model.rules.describe(self.lower, self.upper) if bounded else ""


def choose_plane(model: Model, coords: Sequence[str] | None, at: Mapping[str, Any]) -> list[int]:
    """Return the horizontal and the vertical axis."""
    fixed = {axis_named(model, name) for name in at}
    if coords is not None:
        plane = [
            axis_named(model, name) for name in ([coords] if isinstance(coords, str) else coords)
        ]
    else:
        plane = [axis for axis in map_axes(model) if axis is not None]
        if len(set(plane) - fixed) < 2:
            coordinates = model.encoder.coordinates
            free = [a for a in _most_cut(model) if a not in fixed]
            # A coordinate of a few levels makes better panels than an axis.
            free.sort(key=lambda axis: 0 < len(coordinates[axis].levels) <= MOST_PANELS)
            plane = sorted(
                free[:2],
                key=lambda a: (coordinates[a].kind != "date", bool(coordinates[a].levels), a),
            )
    if len(plane) != 2 or len(set(plane) - fixed) != 2:
        raise SegregError("A map needs two coordinates in coords=, neither of them fixed by at=.")
    return plane


def _most_cut(model: Model) -> list[int]:
    cuts = np.bincount(model.partition.axis, minlength=model.partition.axes)
    return list(np.argsort(-cuts, kind="stable").tolist())


def _edges(model: Model, axis: int) -> Array:
    partition = model.partition
    return np.unique(np.r_[-np.inf, partition.position[partition.axis == axis], np.inf])


def choose_slices(
    model: Model, plane: list[int], at: Mapping[str, Any], most: int | None
) -> list[Slice]:
    """Fix coordinates at `at`, and part the most cut of the others at its cuts.

    If those are more than `most` panels can show, neighbouring ranges share a panel.
    """
    axes, coordinates = model.partition.axes, model.encoder.coordinates
    lower, upper = np.full(axes, -np.inf), np.full(axes, np.inf)
    for name, value in at.items():
        axis = axis_named(model, name)
        place, edges = _encoded(model, axis, value), _edges(model, axis)
        if coordinates[axis].levels:
            edges = np.array([place - 0.5, place + 0.5])
        above = np.searchsorted(edges, place, "right")
        lower[axis], upper[axis] = edges[above - 1 : above + 1]
    others = [a for a in _most_cut(model) if a not in plane and coordinates[a].name not in at]
    if not others:
        return [Slice(lower, upper)]
    edges, here = _edges(model, others[0]), np.arange(axes) == others[0]
    if len(edges) - 1 > (most := most or MOST_PANELS):
        edges = edges[np.linspace(0, len(edges) - 1, most + 1).round().astype(int)]
    return [
        Slice(np.where(here, low, lower), np.where(here, high, upper))
        for low, high in pairwise(edges)
    ]


def _encoded(model: Model, axis: int, value: Any) -> float:
    coordinate = model.encoder.coordinates[axis]
    if coordinate.kind == "date" and isinstance(value, str):
        value = pd.Timestamp(value, tz=coordinate.zone)
    column = plain([value], coordinate.name)
    if column.isna().any():
        raise SegregError(f"at= has no value for {coordinate.name!r}. Give one, or leave it out.")
    if not coordinate.levels:
        column = conform(column, Kind(coordinate.kind, coordinate.zone), coordinate.name)
    return float(coordinate.encode(column, np.ones(1, bool))[0])
