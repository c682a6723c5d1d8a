"""The colour of a map: on the rows' own shapes, on the cells of their grid, or around points."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.path import Path
from scipy.spatial import ConvexHull, QhullError

from segreg.report.plots import canvas
from segreg.report.plots.canvas import Ruler
from segreg.runtime.jit import Array

HATCH = {"facecolors": "none", "edgecolors": "#909090", "linewidths": 0, "hatch": "///"}
FEWEST_LINES = 4  # Of a grid, on each axis,
LEAST_FILLED = 0.25  # and the share of its cells that have rows.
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
    for shape in shapely.normalize(shapes[rows]):  # Holes must run the other way round.
        rings = shapely.get_rings(shapely.get_parts(shape))
        parts = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings]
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
    edges = [r.place(_edges(lines)) for r, lines in zip(panel.rulers, (across, up), strict=True)]
    panel.ax.pcolormesh(*edges, colours, zorder=1.5, rasterized=True)
    return True


def _edges(lines: Array) -> Array:
    """Return the borders of cells that are centred on some lines."""
    middles = (lines[1:] + lines[:-1]) / 2
    return np.r_[2 * lines[0] - middles[0], middles, 2 * lines[-1] - middles[-1]]


def draw_points(panel: Panel) -> tuple[Array, Array]:
    """Draw the rows, or some of them. Return where they are, and their pieces."""
    shown = canvas.some_rows(len(panel.pieces), panel.pieces)
    pairs = zip(panel.rulers, panel.positions[:, shown], strict=True)
    points, pieces = np.column_stack([r.jittered(at) for r, at in pairs]), panel.pieces[shown]
    distinct = max(len(np.unique(points, axis=0)), 1)
    size = np.clip(1000 * panel.ax.get_position().width / distinct**0.7, 1.5, 36)
    faces, style = panel.colours[pieces], {"linewidths": size / 30, "rasterized": len(shown) > 1000}
    panel.ax.scatter(*points.T, size, facecolors=faces, edgecolors=_ink(faces), zorder=2, **style)
    return points, pieces


def fill_areas(panel: Panel, areas: dict[int, Array], within: Array | None = None) -> None:
    """Colour an area for each of some pieces, but only `within` any outline."""
    pieces = [piece for piece, area in areas.items() if len(area)]
    shapes = [areas[piece] for piece in pieces]
    # Smoothed edges would leave a seam between the pieces of a regime.
    style = {"facecolors": panel.colours[pieces], "linewidths": 0, "antialiaseds": within is None}
    _add(panel.ax, PolyCollection(shapes, zorder=1.5, **style), within)  # type: ignore[arg-type]


def hatch_areas(panel: Panel, areas: dict[int, Array], within: Array | None = None) -> None:
    """Hatch those of the pieces that are unsure."""
    shapes = [area for piece, area in areas.items() if len(area) and panel.unsure[piece]]
    if shapes:
        _add(panel.ax, PolyCollection(shapes, zorder=1.6, **HATCH), within)  # type: ignore[arg-type]


def _add(ax: Any, collection: Any, within: Array | None) -> None:
    ax.add_collection(collection, autolim=False)
    if within is not None and len(within):
        collection.set_clip_path(Path(np.vstack([within, within[:1]]), closed=True), ax.transData)


def hull(points: Array) -> Array:
    """Return the outline of some points; nothing if they span no area."""
    if len(points) < 3:
        return points[:0]
    try:
        scaled = (points - points[0]) / np.ptp(points, axis=0).clip(1e-300)
        return points[ConvexHull(scaled).vertices]
    except QhullError:
        return points[:0]
