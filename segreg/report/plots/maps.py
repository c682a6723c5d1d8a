"""Pieces in two coordinates: their outlines, and colour only where they have rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.path import Path
from scipy.sparse.csgraph import connected_components

from segreg.core.boxes import overlapping
from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import Kind, conform, plain
from segreg.inference.model import Model, comparable_params
from segreg.inference.residuals import Residuals
from segreg.report.geography import aspect_of, axis_named, map_axes
from segreg.report.numbers import count
from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler, response_label
from segreg.report.plots.footprint import cell_edges, footprint

MOST_PANELS = 12


class Slice(NamedTuple):
    """A box of the space, unbounded in the plane."""

    lower: Array
    upper: Array

    def holds(self, coordinates: Array) -> Array:
        """Tell which rows lie in it."""
        return np.all((self.lower <= coordinates.T) & (self.upper > coordinates.T), axis=1)

    def title(self, model: Model) -> str:
        """Describe the slice as a rule; nothing if it is the whole space."""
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


HATCH = {"facecolors": "none", "edgecolors": "#909090", "linewidths": 0, "hatch": "///"}
FEWEST_LINES = 4  # Of a grid, on each axis.
LEAST_FILLED = 0.25  # The share of a grid's cells that must have rows.
MOST_CELLS = 4_000_000


class Panel(NamedTuple):
    """One map, with the rows that it shows. Colours and doubts are by piece."""

    ax: Any
    rulers: list[Ruler]
    positions: Array
    """The two axes by rows."""
    pieces: Array
    colours: Array
    unsure: Array


def _ink(colours: Array) -> Array:
    """Return for each colour a white or a black that shows on it."""
    is_dark = colours[:, :3] @ [0.3, 0.6, 0.1] < 0.4
    return np.where(is_dark[:, None], [1, 1, 1, 0.6], [0, 0, 0, 0.6])


def fill_polygons(panel: Panel, shapes: Array) -> None:
    """Colour each row's polygon; one that several rows have is drawn once."""
    import shapely  # It comes with the shapes.

    rows = np.unique(np.vstack([panel.positions, panel.pieces]), axis=1, return_index=True)[1]
    paths = []
    # A cyclic coordinate has moved some rows by a period, and their shapes go along.
    moves = panel.positions.T[rows] - shapely.get_coordinates(shapely.centroid(shapes[rows]))
    for shape, move in zip(
        shapely.normalize(shapes[rows]), moves, strict=True
    ):  # Holes must run the other way round.
        rings = shapely.get_rings(shapely.get_parts(shape))
        parts = [Path(shapely.get_coordinates(ring) + move, closed=True) for ring in rings]
        paths.append(Path.make_compound_path(*parts))
    pieces, width = panel.pieces[rows], 0.3 if len(rows) <= 1000 else 0.05
    style: dict[str, Any] = {"linewidths": width, "zorder": 1.5}
    faces = panel.colours[pieces]
    filled = PathCollection(paths, facecolors=faces, edgecolors=_ink(faces), **style)
    doubtful = [path for path, piece in zip(paths, pieces, strict=True) if panel.unsure[piece]]
    for collection in (filled, PathCollection(doubtful, zorder=1.6, **HATCH)):  # type: ignore[arg-type]
        collection.set_transform(panel.ax.transData)
        panel.ax.add_collection(collection, autolim=False)


def are_polygons(shapes: Array) -> bool:
    """Tell whether every shape has an area."""
    import shapely  # It comes with the shapes.

    return bool(len(shapes) and (shapely.get_dimensions(shapes) == 2).all())


def fill_grid(panel: Panel) -> bool:
    """Colour the cells of a grid, if the rows lie on one; tell whether they do."""
    (across, x), (up, y) = (np.unique(values, return_inverse=True) for values in panel.positions)
    size = len(across) * len(up)
    if min(len(across), len(up)) < FEWEST_LINES or size > min(len(x) / LEAST_FILLED, MOST_CELLS):
        return False
    cells = np.full((len(up), len(across)), -1)
    cells[y, x] = panel.pieces
    if np.mean(cells >= 0) < LEAST_FILLED:
        return False
    colours = np.vstack([panel.colours, np.zeros(4)])[cells]
    edges = [
        r.place(cell_edges(lines)) for r, lines in zip(panel.rulers, (across, up), strict=True)
    ]
    panel.ax.pcolormesh(*edges, colours, zorder=1.5, rasterized=True)
    return True


def draw_points(panel: Panel) -> None:
    """Draw the rows, or some of them."""
    shown = canvas.some_rows(len(panel.pieces), panel.pieces)
    pairs = zip(panel.rulers, panel.positions[:, shown], strict=True)
    points, pieces = np.column_stack([r.jittered(at) for r, at in pairs]), panel.pieces[shown]
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    points, pieces = points[distinct], pieces[distinct]
    size = np.clip(600 * panel.ax.get_position().width / len(points) ** 0.7, 1.5, 24)
    faces, style = panel.colours[pieces], {"linewidths": size / 30, "rasterized": len(shown) > 1000}
    panel.ax.scatter(*points.T, size, facecolors=faces, edgecolors=_ink(faces), zorder=2, **style)


def fill_boxes(panel: Panel, pieces: Array, corners: Array, within: Path | None) -> None:
    """Colour some pieces' rectangles, but only `within` any outline."""
    # Smoothed edges would leave a seam between the pieces of a regime.
    style = {"facecolors": panel.colours[pieces], "linewidths": 0, "antialiaseds": False}
    _add(panel.ax, PolyCollection(list(corners), zorder=1.5, **style), within)  # type: ignore[arg-type]


def hatch_boxes(panel: Panel, pieces: Array, corners: Array, within: Path | None) -> None:
    """Hatch those of the pieces that are unsure."""
    if shapes := list(corners[panel.unsure[pieces]]):
        _add(panel.ax, PolyCollection(shapes, zorder=1.6, **HATCH), within)  # type: ignore[arg-type]


def _add(ax: Any, collection: Any, within: Path | None) -> None:
    ax.add_collection(collection, autolim=False)
    if within is not None:
        collection.set_clip_path(within, ax.transData)


MOST_NUMBERED = 60
FAR = 0.05  # Of a map's side.
LEAST_ERRORS = 8  # The standard errors that a scale of colours spans at least.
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
    unsure, least = np.zeros(model.partition.n_regimes, bool), 0.0
    if column is None:
        rates = model.statistics.rates
        values, label = model.statistics.typical if rates is None else rates, ""
    else:
        values = comparable_params(model)[:, column]
        label = f"coefficient of {model.encoder.terms[column]}"
        unsure = ~(model.fits.pvalues[:, column] <= 0.05) & np.isfinite(values)
        errors = model.fits.bse[:, column]
        if (is_known := np.isfinite(values * errors)).any():
            least = LEAST_ERRORS * float(errors[is_known].min())
    regimes = model.partition.regimes
    values, unsure = values[regimes], unsure[regimes]
    shown = [np.flatnonzero(overlapping(*model.partition.bounds, *part)) for part in slices]
    drawn = np.unique(np.concatenate(shown))
    scale = canvas.colour_scale(values[drawn], column is not None, least)
    picture = Map(model, plane, rows)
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
        picture.fill(panel, part, pieces, colours, unsure, overlays)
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
    """Two of a model's axes, and its training rows if it has them."""

    model: Model
    plane: list[int]
    rows: Residuals | None = None

    @cached_property
    def rulers(self) -> list[Ruler]:
        """The horizontal and the vertical axis."""
        return [Ruler.of(self.model, axis, self.rows) for axis in self.plane]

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
        part: Slice,
        pieces: Array,
        colours: Array,
        unsure: Array,
        is_overlay: bool,
    ) -> Array:
        """Colour a panel's pieces where they have rows, and return the places for their labels.

        Over a map of the caller's, points get no area, which would hide it.
        """
        model, rows, rulers = self.model, self.rows, self.rulers
        corners = self.corners(*(corner[pieces] for corner in model.partition.bounds))
        centres = corners.mean(axis=1)
        if rows is None:
            panel = Panel(ax, rulers, np.empty((2, 0)), pieces[:0], colours, unsure)
            fill_boxes(panel, pieces, corners, None)
            hatch_boxes(panel, pieces, corners, None)
            return centres
        inside = np.flatnonzero(part.holds(rows.design.coordinates))
        across, up = rows.design.coordinates[self.plane][:, inside]
        in_view = rulers[0].holds(across) & rulers[1].holds(up)
        canvas.say_off_axis(ax, int((~in_view).sum()))
        inside = inside[in_view]
        positions, own = rows.design.coordinates[self.plane][:, inside], rows.pieces[inside]
        panel = Panel(ax, rulers, positions, own, colours, unsure)
        if not len(inside):
            return centres
        labelled = np.isin(pieces, own) & (
            len(set(model.partition.regimes[pieces])) <= MOST_NUMBERED
        )
        for at in np.flatnonzero(labelled):
            centres[at] = _among_rows(rulers, positions[:, own == pieces[at]])
        shapes, reference = rows.design.shapes, model.encoder.reference
        is_mapped = reference and list(reference.plane) == self.plane
        if is_mapped and shapes is not None and are_polygons(shapes[inside]):
            fill_polygons(panel, shapes[inside])
            return centres
        bands = [canvas.is_banded(model, axis) for axis in self.plane]
        within = footprint(rulers, positions, bands, aspect_of(model, self.plane))
        if any(bands) or not fill_grid(panel):
            draw_points(panel)
            if not is_overlay:
                fill_boxes(panel, pieces, corners, within)
        hatch_boxes(panel, pieces, corners, within)
        return centres


def _among_rows(rulers: list[Ruler], positions: Array) -> Array:
    """Return the rows' centre or, if that is far from them all, the nearest row to it."""
    centre, lengths = positions.mean(axis=1), [ruler.high - ruler.low for ruler in rulers]
    distances = np.linalg.norm((positions.T - centre) / lengths, axis=1)
    if distances.min() > FAR and not any(ruler.coordinate.levels for ruler in rulers):
        centre = positions[:, distances.argmin()]
    return np.array([ruler.place(at) for ruler, at in zip(rulers, centre, strict=True)])


def _touching(corners: Array) -> tuple[Array, Array]:
    """Tell for each two rectangles whether they share a stretch of an edge, and give its ends."""
    lower, upper = corners[:, 0], corners[:, 2]
    start, end = np.maximum(lower[:, None], lower), np.minimum(upper[:, None], upper)
    touch = (start <= end).all(axis=2) & ((start < end).sum(axis=2) == 1)
    return touch, np.stack([start, end], axis=2)
