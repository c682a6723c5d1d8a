"""The partition that `cuts=` describes."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.estimate.boxes.layout import most_pieces
from segreg.formula.data.calendars import is_climate_date, ordinary_dates
from segreg.formula.data.columns import level_of, to_seconds
from segreg.formula.encoding.coordinates import Coordinate
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.report.rules import Rules, cut_text
from segreg.runtime.jit import Array

EXAMPLES = {"number": "37", "date": "'2005-01-10'", "duration": "'36h'"}


def grid_of(cuts: Mapping[str, Any], encoder: Encoder) -> Partition:
    """Return the grid with a line at each cut. A row at a cut lies above it."""
    names = [coordinate.name for coordinate in encoder.coordinates]
    for name in cuts:
        if name not in names:
            raise SegregError(
                f"cuts= names {name!r}, which is not in seg(...). Choose from {', '.join(names)}."
            )
    lines = [
        np.r_[-np.inf, _positions(coordinate, cuts.get(coordinate.name, [])), np.inf]
        for coordinate in encoder.coordinates
    ]
    pieces, most = math.prod(len(own) - 1 for own in lines), most_pieces(int(encoder.varying.sum()))
    if pieces > most:
        raise SegregError(
            f"cuts= makes {pieces:,} pieces; with these terms the limit is {most:,}. Give fewer."
        )
    lower = np.array(list(product(*(own[:-1] for own in lines))))
    upper = np.array(list(product(*(own[1:] for own in lines))))
    return Partition.from_boxes(lower, upper)


def _positions(coordinate: Coordinate, values: list[Any]) -> Array:
    if coordinate.levels:
        return _among_levels(coordinate, values)
    positions = []
    for value in values:
        try:
            positions.append(_position(coordinate, value))
        except (TypeError, ValueError, OverflowError):
            positions.append(math.nan)
        if not math.isfinite(positions[-1]):
            raise SegregError(
                f"cuts= has {value!r} for {coordinate.name}, which holds {coordinate.kind}s. Give "
                f"values such as {EXAMPLES[coordinate.kind]}."
            )
    return np.unique(positions)


def _position(coordinate: Coordinate, value: Any) -> float:
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if coordinate.kind == "number":
        return float(value) if is_number else math.nan
    if is_number and not isinstance(value, np.timedelta64):  # pandas would read nanoseconds.
        return math.nan
    if coordinate.kind == "duration":
        return pd.Timedelta(value).total_seconds()
    date = pd.Timestamp(ordinary_dates(pd.Series([value]))[0] if is_climate_date(value) else value)
    if date.tzinfo is None or coordinate.zone is None:
        date = date.tz_localize(coordinate.zone)
    return float(to_seconds(pd.Series([date]), coordinate.origin)[0])


def _among_levels(coordinate: Coordinate, values: list[Any]) -> Array:
    """Let each level that is named begin a piece, as the first one does anyway."""
    numbers = {level: at for at, level in enumerate(coordinate.levels)}
    for value in values:
        if level_of(value) not in numbers:
            shown = ", ".join(map(repr, coordinate.levels[:8]))
            raise SegregError(
                f"cuts= has {value!r} for {coordinate.name}, which is not among its levels. Name "
                f"those that begin a piece, such as {shown}."
            )
    return np.array(sorted({numbers[level_of(value)] for value in values} - {0})) - 0.5


def check_filled(grid: Partition, encoder: Encoder, sizes: Array) -> None:
    """Raise unless each piece has rows."""
    if sizes.all():
        return
    lower, upper = grid.bounds
    for axis, position in zip(grid.axis, grid.position.tolist(), strict=True):
        sides = {"below": upper[:, axis] <= position, "at or above": lower[:, axis] >= position}
        coordinate = encoder.coordinates[axis]
        for side, pieces in sides.items():
            if not sizes[pieces].any() and not coordinate.levels:
                place = cut_text(coordinate, position, position, position)
                raise SegregError(
                    f"The cut of {coordinate.name} at {place} is outside the data: no row that the "
                    f"fit uses lies {side} it. Move it, or leave it out."
                )
    rule = Rules(grid, encoder.coordinates).text(int(sizes.argmin()))
    raise SegregError(f"cuts= leaves no rows where {rule}. Move a cut, or leave one out.")
