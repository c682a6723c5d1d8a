"""Pieces in two coordinates: their outlines, and colour only where they have rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from scipy.sparse.csgraph import connected_components

from segreg.geometry.boxes import overlapping
from segreg.inference.coefficients.aliasing import comparable_params
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.report.geography import aspect_of
from segreg.report.numbers import count
from segreg.report.plots import canvas, fills
from segreg.report.plots.adjusted import response_label
from segreg.report.plots.canvas import Ruler
from segreg.report.plots.slices import Slice, choose_plane, choose_slices
from segreg.runtime.jit import Array

MOST_NUMBERED = 60
INK = "#333333"


def draw(
    model: Model,
    rows: Residuals | None,
    column: int | None,
    ax: Any,
    coords: Sequence[str] | None,
    at: Mapping[str, Any],
) -> Any:
    """Colour pieces by the coefficient in `column`, or by their mean response."""
    plane = choose_plane(model, coords, at)
    slices = choose_slices(model, plane, at, None if ax is None else len(canvas.given_axes(ax)))
    unsure = np.zeros(model.partition.n_regimes, bool)
    if column is None:
        rates = model.statistics.rates
        values, label = model.statistics.typical if rates is None else rates, ""
    else:
        values = comparable_params(model)[:, column]
        label = f"coefficient of {model.encoder.terms[column]}"
        unsure = ~(model.fits.pvalues[:, column] <= 0.05) & np.isfinite(values)
    regimes = model.partition.regimes
    values, unsure = values[regimes], unsure[regimes]
    shown = [np.flatnonzero(overlapping(*model.partition.bounds, *part)) for part in slices]
    drawn = np.unique(np.concatenate(shown))
    scale = canvas.colour_scale(values[drawn], diverging=column is not None)
    picture = Map(model, plane)
    columns = 2 if len(slices) in (2, 4) else 3
    axes = canvas.panels(
        ax, len(slices), columns, picture.size(len(slices)), sharex=True, sharey=True
    )
    is_overlay = [panel.has_data() for panel in axes]
    for panel, part, pieces in zip(axes, slices, shown, strict=True):
        picture.outline(
            panel,
            pieces,
            array=np.ma.masked_invalid(values[pieces]),
            cmap=scale[0].get_cmap(),
            norm=scale[0].norm,
        )
        canvas.write(
            panel.set_title,
            part.title(model) or count(len(set(regimes[pieces])), model.noun),
            size=10 if len(axes) == 1 else 9,
        )
    remarks = []
    if unsure[drawn].any():
        remarks.append("hatched: cannot be told from 0")
    if np.isnan(values[drawn]).any():
        remarks.append("grey: not comparable")
    bar = canvas.add_colour_bar(axes, scale, label)
    if column is None:
        canvas.write(bar.set_label, _label_of_levels(model, bar.ax.yaxis, scale[0].norm.vmax))
    if remarks:
        axes[0].figure.axes[-1].text(
            -0.25,
            0.5,
            "; ".join(remarks),
            rotation=90,
            size=8,
            ha="right",
            va="center",
            transform=axes[0].figure.axes[-1].transAxes,
        )
    colours = scale[0].to_rgba(np.ma.masked_invalid(values))
    centres = [
        picture.fill(panel, rows, part, pieces, colours, unsure, overlays)
        for panel, part, pieces, overlays in zip(axes, slices, shown, is_overlay, strict=True)
    ]
    for panel, pieces, points in zip(axes, shown, centres, strict=True):
        if ax is None and len(axes) > 1 and not panel.get_subplotspec().is_first_col():
            panel.set_ylabel("")
        if ax is None and axes.index(panel) < len(axes) - columns:
            panel.set_xlabel("")
        named = picture.one_of_each_shape(pieces)
        if len(named) <= MOST_NUMBERED:
            texts = list(map(str, regimes[pieces[named]]))
            canvas.place_labels(panel, points[named], texts, 9 if len(named) < 25 else 8)
    return canvas.drawn(axes)


def _label_of_levels(model: Model, axis: Any, largest: float) -> str:
    """Say what a map of the response shows."""
    if model.statistics.rates is not None:
        return response_label(model, axis, largest)
    is_less_offset = model.encoder.parsed.offsets and not model.loss.has_link
    label = f"{model.distribution.words.typical} {model.encoder.parsed.response.name}"
    return f"{label} less offset" if is_less_offset else label


@dataclass(frozen=True)
class Map:
    """Two of a model's axes."""

    model: Model
    plane: list[int]

    @property
    def rulers(self) -> list[Ruler]:
        """The horizontal and the vertical one."""
        return [Ruler.of(self.model, axis) for axis in self.plane]

    def size(self, panels: int) -> tuple[float, float]:
        """Return a panel's size in inches, shaped like the map if that has an aspect."""
        (across, up), aspect = self.rulers, aspect_of(self.model, self.plane)
        width, shape = 6.6 if panels == 1 else 3.9, 0.8
        if aspect:
            shape = float(
                np.clip(aspect * (up.high - up.low) / (across.high - across.low), 0.4, 1.2)
            )
        return width, max(
            (width - 0.9) * shape + 0.8, min(0.13 * len(up.coordinate.levels) + 1, 8.5)
        )

    def corners(self, lower: Array, upper: Array) -> Array:
        """Return boxes as polygons, clipped to the data."""
        (left, right), (bottom, top) = (
            (ruler.place(lower[:, axis]), ruler.place(upper[:, axis]))
            for ruler, axis in zip(self.rulers, self.plane, strict=True)
        )
        return np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(
            2, 0, 1
        )

    def one_of_each_shape(self, pieces: Array) -> Array:
        """Choose among some pieces the largest in each connected part of a regime."""
        partition = self.model.partition
        if not partition.has_ties:
            return np.arange(len(pieces))
        ties, corners = (
            partition.regimes[pieces],
            self.corners(*(c[pieces] for c in partition.bounds)),
        )
        shapes = connected_components(_touching(corners)[0] & (ties[:, None] == ties))[1]
        largest_first = np.argsort(-self.model.sizes[pieces], kind="stable")
        return largest_first[np.unique(shapes[largest_first], return_index=True)[1]]

    def outline(self, ax: Any, pieces: Array, **mapping: Any) -> None:
        """Draw the rectangles' edges. A map already in the axes stays in view."""
        before = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
        corners = self.corners(*(corner[pieces] for corner in self.model.partition.bounds))
        width = 0.9 if len(pieces) <= MOST_NUMBERED else 0.3
        style: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": INK,
            "linewidths": width,
            "zorder": 3,
        }
        if self.model.partition.has_ties:
            ties = self.model.partition.regimes
            touch, stretches = _touching(corners)
            borders = list(stretches[touch & (ties[pieces, None] < ties[pieces])])
            ax.add_collection(LineCollection(borders, colors=INK, linewidths=width, zorder=3))
            style["linewidths"] = 0
        ax.add_collection(PolyCollection(list(corners), **style, **mapping))
        for at, (ruler, which) in enumerate(zip(self.rulers, "xy", strict=True)):
            ruler.dress(ax, which)
            if before:
                ends = np.r_[before[at], getattr(ax, f"get_{which}lim")()]
                limits = sorted([ends.min(), ends.max()], reverse=bool(ends[0] >= ends[1]))
                getattr(ax, f"set_{which}lim")(*limits)
        aspect = aspect_of(self.model, self.plane)
        if aspect and (not before or ax.get_aspect() == "auto"):
            ax.set_aspect(aspect)

    def fill(
        self,
        ax: Any,
        rows: Residuals | None,
        part: Slice,
        pieces: Array,
        colours: Array,
        unsure: Array,
        is_overlay: bool,
    ) -> Array:
        """Colour a panel's pieces where they have rows, and return the places for their labels.

        Over a map of the caller's, points get no area, which would hide it.
        """
        model, rulers = self.model, self.rulers
        corners = self.corners(*(corner[pieces] for corner in model.partition.bounds))
        areas, within = dict(zip(pieces.tolist(), corners, strict=True)), None
        centres = corners.mean(axis=1)
        if rows is None:
            panel = fills.Panel(ax, rulers, np.empty((2, 0)), pieces[:0], colours, unsure)
            fills.fill_areas(panel, areas)
            fills.hatch_areas(panel, areas)
            return centres
        inside = np.flatnonzero(part.holds(rows.design.coordinates))
        positions, own = rows.design.coordinates[self.plane][:, inside], rows.pieces[inside]
        panel = fills.Panel(ax, rulers, positions, own, colours, unsure)
        counts = np.bincount(own, minlength=len(colours))[pieces]
        for axis, (ruler, values) in enumerate(zip(rulers, positions, strict=True)):
            means = np.bincount(own, values, len(colours))[pieces] / counts.clip(1)
            centres[counts > 0, axis] = ruler.place(means[counts > 0])
        shapes, reference = rows.design.shapes, model.encoder.reference
        is_mapped = reference and list(reference.plane) == self.plane
        if is_mapped and shapes is not None and fills.are_polygons(shapes[inside]):
            fills.fill_polygons(panel, shapes[inside])
            return centres
        if not fills.fill_grid(panel):
            points, own = fills.draw_points(panel)
            if not model.partition.has_ties:
                areas = {piece: fills.hull(points[own == piece]) for piece in areas}
            else:
                within = fills.hull(points)
            if not is_overlay:
                fills.fill_areas(panel, areas, within)
        fills.hatch_areas(panel, areas, within)
        return centres


def _touching(corners: Array) -> tuple[Array, Array]:
    """Tell for each two rectangles whether they share a stretch of an edge, and give its ends."""
    lower, upper = corners[:, 0], corners[:, 2]
    start, end = np.maximum(lower[:, None], lower), np.minimum(upper[:, None], upper)
    touch = (start <= end).all(axis=2) & ((start < end).sum(axis=2) == 1)
    return touch, np.stack([start, end], axis=2)
