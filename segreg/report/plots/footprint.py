"""The part of a map that has rows nearby, as an outline to which its colours are clipped."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy import ndimage
from scipy.spatial import KDTree

from segreg.core.jit import Array
from segreg.report.plots.canvas import Ruler

PIXELS = 300  # Along the longer side.
LEAST_REACH, MOST_REACH = 0.015, 0.08  # As shares of the longer side.
NEIGHBOURS = 5
BRIDGED = 2.0  # Gaps are closed up to this many times the reach from each side.


def footprint(
    rulers: list[Ruler], positions: Array, bands: Sequence[bool], aspect: float | None
) -> Path:
    """Outline the surroundings of some rows. On an axis of `bands`, a row has its whole band."""
    if not any(bands):
        return _around_points(rulers, positions, aspect)
    banded = bands.index(True)
    values, boxes = positions[banded], list[tuple[Array, Array]]()
    for band in _stretches(rulers[banded], values, True):
        own = positions[1 - banded, (band[0] <= values) & (values < band[1])]
        along = _stretches(rulers[1 - banded], own, all(bands), positions[1 - banded])
        boxes += product(along, [band]) if banded else product([band], along)
    ends: Array = np.array(boxes)
    (left, right), (bottom, top) = (r.place(ends[:, at]).T for at, r in enumerate(rulers))
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    return Path.make_compound_path_from_polys(corners.transpose(2, 0, 1))


def cell_edges(lines: Array) -> Array:
    """Return the borders of cells that are centred on some lines."""
    middles = (lines[1:] + lines[:-1]) / 2
    return np.r_[2 * lines[0] - middles[0], middles, 2 * lines[-1] - middles[-1]]


def _stretches(ruler: Ruler, values: Array, is_banded: bool, every: Array | None = None) -> Array:
    """Return the ends of the stretches of an axis that have some of `every` row's values."""
    values = np.unique(values)
    if ruler.coordinate.levels:
        return np.c_[values - 0.5, values + 0.5]
    if is_banded:
        lines = values if every is None else np.unique(every)
        edges = np.r_[ruler.low, (lines[1:] + lines[:-1]) / 2, ruler.high]
        return np.c_[edges[:-1], edges[1:]][np.isin(lines, values)]
    gaps, length = np.diff(values), ruler.high - ruler.low
    usual = NEIGHBOURS * np.median(gaps) if len(gaps) else 0.0
    reach = np.clip(usual, LEAST_REACH * length, MOST_REACH * length)
    is_break = gaps > 2 * BRIDGED * reach
    return np.c_[values[np.r_[True, is_break]] - reach, values[np.r_[is_break, True]] + reach]


def _around_points(rulers: list[Ruler], positions: Array, aspect: float | None) -> Path:
    """Take all within reach of a row, and close the narrow gaps (a morphological closing)."""
    low, length = np.array([[r.low, r.high - r.low] for r in rulers]).T
    shape = length * [1, aspect] if aspect else np.ones(2)
    size = np.maximum(PIXELS * shape / shape.max(), 2).astype(int)
    cells = np.zeros(size + 1, bool)
    cells[*((positions.T - low) / length * size).round().astype(int).T] = True
    points = np.argwhere(cells)
    spacing = KDTree(points).query(points, NEIGHBOURS + 1)[0][:, -1]
    reach = np.clip(
        np.quantile(spacing, 0.9, method="lower") / 1.5, LEAST_REACH * PIXELS, MOST_REACH * PIXELS
    )
    margin = int((1 + BRIDGED) * reach)  # So that the outline closes outside the map.
    is_near = ndimage.distance_transform_edt(~np.pad(cells, margin)) < BRIDGED * reach
    depth = ndimage.gaussian_filter(ndimage.distance_transform_edt(is_near), 1.5)
    x, y = (np.arange(-margin, n + margin + 1) / n for n in size)
    contour = Figure().subplots().contourf(x, y, depth.T, [(BRIDGED - 1) * reach, depth.size])
    (outline,) = contour.get_paths()
    ends = np.array([ruler.place(np.array([ruler.low, ruler.high])) for ruler in rulers]).T
    return Path(ends[0] + np.asarray(outline.vertices) * (ends[1] - ends[0]), outline.codes)
