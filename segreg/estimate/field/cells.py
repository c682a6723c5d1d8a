"""Cells: places so near that the field hardly varies between them, beside the nugget."""

from dataclasses import dataclass, field

import numpy as np

from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.layers import Layer
from segreg.estimate.field.places import Grouping, cell_numbers, earlier_neighbours, group_rows
from segreg.runtime.jit import Array
from segreg.runtime.workers import Workers

FEW_PLACES = 600  # These can afford so many neighbours that cells are not needed.
CELL_LOSS = 0.1  # How much the field may vary within a cell, as a share of the nugget,
CELL_TOTAL = 0.3  # and all its rows together; more would look like a jump to a cut through it.
LARGEST_CELL = 0.5  # In ranges.
FEWEST_CELLS = 200  # On fewer, a range that is too long could never be corrected.
CELL_SAVING = 0.8  # Cells that leave more than this share of the places are not worth having.


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The finest term's places, and which are near. Only fits on the same one can be compared."""

    grouping: Grouping
    shape: Array
    """The ranges, up to a factor, by which neighbours are near."""
    cells: Array | None = None
    """Their number on each axis, if the places are cells."""

    _found: dict[int, Array] = field(default_factory=dict, init=False)

    def neighbours(self, count: int, workers: Workers) -> Array:
        """Return `earlier_neighbours` of all places. The search and the report often share them."""
        if count not in self._found:
            places = self.grouping.places
            self._found.clear()
            self._found[count] = earlier_neighbours(
                places, np.arange(len(places)), self.shape, count, workers
            )
        return self._found[count]

    @classmethod
    def first(cls, layer: Layer) -> "Neighbourhood":
        """Return one for any ranges. Where places are seen at many times, both give neighbours."""
        shape, points = np.ones(layer.axes), layer.grouping.places.points
        distinct = [len(np.unique(values)) for values in points.T]
        crossed = {}
        for axis in range(layer.axes if layer.axes > 1 else 0):
            if 2 * distinct[axis] <= layer.size:
                others = np.delete(points, axis, axis=1)
                crossed[axis] = len(group_rows(others, np.zeros(layer.size, int)).places)
        if crossed and 2 * min(crossed.values()) <= layer.size:
            axis = min(crossed, key=crossed.__getitem__)
            shape[axis] = crossed[axis] ** (1 / (layer.axes - 1)) / distinct[axis]
        return cls(layer.grouping, _rounded(shape / shape.min(initial=1)))

    @classmethod
    def coarse(cls, layer: Layer) -> "Neighbourhood":
        """Return one of a few equal cells."""
        cells = np.full(layer.axes, np.ceil(min(FEW_PLACES, layer.size / 3) ** (1 / layer.axes)))
        return cls(group_rows(layer.points, layer.units, cells), np.ones(layer.axes), cells)

    def adapted(self, layer: Layer, parameters: Parameters) -> "Neighbourhood":
        """Return one that suits the parameters; this one, unless it is off by a factor of two."""
        if not layer.axes:
            return self
        shape = _rounded(parameters.ranges / parameters.ranges.min())
        grouping, cells = layer.grouping, None
        if layer.size > FEW_PLACES:
            grouping, cells = self._cells_for(layer, parameters)
        if grouping is self.grouping and np.ptp(np.log2(shape / self.shape)) < 0.75:
            return self
        return Neighbourhood(grouping, shape, cells)

    def _cells_for(self, layer: Layer, parameters: Parameters) -> tuple[Grouping, Array | None]:
        """Return the largest cells that lose next to nothing, and their number on each axis."""
        (ranges, nugget, _), exact = parameters, layer.grouping.places
        # Over a cell of this side, in ranges, the field varies by as much as the nugget.
        unit = nugget / (1 - nugget) / np.sqrt(len(ranges) / 6)
        side = float(np.clip(CELL_LOSS * unit, 1e-9, LARGEST_CELL))
        cell = cell_numbers(exact.points, exact.unit, np.ceil(_rounded(1 / (side * ranges))))
        cell = np.unique(cell, return_inverse=True)[1]
        others = np.average(np.bincount(cell, exact.count)[cell] - exact.count, weights=exact.count)
        side /= max(others * side / (CELL_TOTAL * unit + 1e-300), 1) ** (1 / (len(ranges) + 1))
        count = np.maximum(1 / (side * ranges), 1).prod() * (exact.unit.max() + 1)
        side *= min(count / FEWEST_CELLS, 1) ** (1 / len(ranges))
        cells = np.ceil(_rounded(1 / (side * ranges)))
        if self.cells is not None and np.abs(np.log2(cells / self.cells)).max() < 0.75:
            return self.grouping, self.cells
        if cell.max() < CELL_SAVING * len(exact):
            coarse = group_rows(layer.points, layer.units, cells)
            if len(coarse.places) < CELL_SAVING * len(exact):
                return coarse, cells
        return layer.grouping, None


def _rounded(values: Array) -> Array:
    """Round to steps of root 2, so that rounding error in an estimate changes no neighbour."""
    return 2 ** (np.round(2 * np.log2(values)) / 2)
