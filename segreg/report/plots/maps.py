"""Rectangles in two coordinates; with more, slices through the others."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import patheffects
from matplotlib.collections import PolyCollection

from segreg.errors import SegregError
from segreg.formula.columns import Kind, conform, plain
from segreg.inference.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.report.geography import axis_named, guess_axis
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.runtime.jit import Array

MOST_SLICES = 6
MOST_NUMBERED = 60


def draw(
    model: Model,
    rows: Residuals | None,
    column: int | None,
    ax: Any,
    coords: Sequence[str] | None,
    at: Mapping[str, Any] | None,
) -> Any:
    """Colour pieces by the coefficient in `column`, or by their mean response."""
    plane = _choose_plane(model, coords, at or {})
    points = _choose_slices(model, plane, at or {}, several=ax is None)
    if column is None:
        values = model.sums.mean[:, -1] + model.sums.shift[-1]
        less = " less offset" * bool(model.encoder.parsed.offsets)
        label = f"mean {model.encoder.parsed.response.name}{less}"
    else:
        values = comparable_params(model)[:, column]
        label = f"coefficient of {model.encoder.terms[column]}"
        label += " (grey: not comparable)" * bool(np.isnan(values).any())
    scale = canvas.colour_scale(values, diverging=column is not None)
    if len(points) == 1:
        panels = [canvas.one_panel(ax, (6.2, 5.4))]
    else:
        columns = 2 if len(points) in (2, 4) else 3
        panels = canvas.new_panels(len(points), columns, (3.9, 3.5), sharex=True, sharey=True)[1]
    for panel, point in zip(panels, points, strict=True):
        _draw_slice(panel, model, rows if column is None else None, plane, point, values, scale[0])
    canvas.add_colour_bar(panels, scale, label)
    return panels[0] if len(panels) == 1 else panels[0].figure


def _choose_plane(model: Model, coords: Sequence[str] | None, at: Mapping[str, Any]) -> list[int]:
    fixed = {axis_named(model, name) for name in at}
    if coords is not None:
        plane = [
            axis_named(model, name) for name in ([coords] if isinstance(coords, str) else coords)
        ]
    else:
        plane = [a for a in (guess_axis(model, "lon"), guess_axis(model, "lat")) if a is not None]
        if len(set(plane) - fixed) < 2:
            by_use = [axis for axis in _most_cut(model) if axis not in fixed][:2]
            kinds = [coordinate.kind for coordinate in model.encoder.coordinates]
            plane = sorted(by_use, key=lambda axis: (kinds[axis] != "date", axis))
    if len(plane) != 2 or len(set(plane) - fixed) != 2:
        raise SegregError("A map needs two coordinates in coords=, neither of them fixed by at=.")
    return plane


def _most_cut(model: Model) -> list[int]:
    cuts = np.bincount(model.partition.axis, minlength=model.partition.axes)
    return list(np.argsort(-cuts, kind="stable").tolist())


def _choose_slices(
    model: Model, plane: list[int], at: Mapping[str, Any], several: bool
) -> list[Array]:
    """Fix the other coordinates at `at` or their medians, and step through the most cut one."""
    point, partition = model.extent[:, 1].copy(), model.partition
    for axis, coordinate in enumerate(model.encoder.coordinates):
        if coordinate.name in at:
            value = at[coordinate.name]
            if coordinate.kind == "date" and isinstance(value, str):
                value = pd.Timestamp(value, tz=coordinate.zone)
            column = plain([value], coordinate.name)
            if not coordinate.levels:
                column = conform(column, Kind(coordinate.kind, coordinate.zone), coordinate.name)
            point[axis] = coordinate.encode(column, np.ones(1, bool))[0]
        elif coordinate.levels:
            point[axis] = round(point[axis])
    others = [
        a
        for a in _most_cut(model)
        if a not in plane and model.encoder.coordinates[a].name not in at
    ]
    if not others or not several or others[0] not in partition.axis:
        return [point]
    axis = others[0]
    low, _, high = model.extent[axis]
    edges = np.unique(np.r_[low, partition.position[partition.axis == axis], high])
    middles = (edges[:-1] + edges[1:]) / 2
    if len(middles) > MOST_SLICES:
        middles = low + (high - low) * (np.arange(MOST_SLICES) + 0.5) / MOST_SLICES
    if (edges[[0, -1]] % 1 == 0).all() and (2 * edges % 1 == 0).all():
        middles = np.unique(middles.round())  # Whole numbers and levels are sliced where they are.
    return [np.where(np.arange(partition.axes) == axis, middle, point) for middle in middles]


def _draw_slice(
    ax: Any,
    model: Model,
    rows: Residuals | None,
    plane: list[int],
    point: Array,
    values: Array,
    scale: Any,
) -> None:
    lower, upper = model.partition.bounds
    others = [axis for axis in range(model.partition.axes) if axis not in plane]
    crossed = np.flatnonzero(((lower <= point) & (point < upper))[:, others].all(axis=1))
    rulers = [Ruler.of(model, axis) for axis in plane]
    (left, right), (bottom, top) = (
        (ruler.place(lower[crossed, axis]), ruler.place(upper[crossed, axis]))
        for ruler, axis in zip(rulers, plane, strict=True)
    )
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    few = len(crossed) <= MOST_NUMBERED
    boxes = PolyCollection(
        list(corners.transpose(2, 0, 1)),
        array=np.ma.masked_invalid(values[crossed]),
        cmap=scale.get_cmap(),
        norm=scale.norm,
        edgecolors="white" if scale.get_cmap().name == "viridis" else "#333333",
        linewidths=0.8 if few else 0.25,
    )
    ax.add_collection(boxes)
    if rows is not None and few:  # Among many pieces, points would hide the small ones.
        inside = np.flatnonzero(np.isin(rows.labels, crossed))
        chosen = rows.design.coordinates[:, inside[canvas.some_rows(len(inside))]]
        x, y = (ruler.jittered(chosen[axis]) for ruler, axis in zip(rulers, plane, strict=True))
        size = 7 if len(x) <= 1000 else 1.5
        canvas.scatter(ax, x, y, color="white", s=size, edgecolors="black", linewidths=size / 30)
    for ruler, which in zip(rulers, "xy", strict=True):
        ruler.dress(ax, which)
    roomy = (right - left > np.ptp(ax.get_xlim()) / 40) & (
        top - bottom > np.ptp(ax.get_ylim()) / 40
    )
    halo = [patheffects.withStroke(linewidth=2.5, foreground="white")]
    for k in np.flatnonzero(roomy) if few else ():
        centre = (left[k] + right[k]) / 2, (bottom[k] + top[k]) / 2
        ax.text(*centre, str(crossed[k]), ha="center", va="center", size=9, path_effects=halo)
    where = ", ".join(_describe(model, axis, point[axis]) for axis in others)
    canvas.write(ax.set_title, where or count(len(crossed), "piece"), size=10)


def _describe(model: Model, axis: int, value: float) -> str:
    coordinate = model.encoder.coordinates[axis]
    if coordinate.levels:
        return f"{coordinate.name} = {coordinate.levels[int(value)]}"
    span = np.ptp(model.extent[axis])
    if coordinate.kind == "number":
        return f"{coordinate.name} = {round(value, 2 - int(np.log10(span or 1))):.12g}"
    time = coordinate.decode(np.array([round(value) if span > 60 else value]))[0]
    return (
        f"{coordinate.name} = {time.date() if coordinate.kind == 'date' and span > 2e6 else time}"
    )
