"""The partition that `cuts=` describes."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.errors import SegregError
from segreg.formula.columns import as_type_of, first_present, plain
from segreg.formula.coordinates import LEAP_YEAR, Coordinate, Rules, cut_text
from segreg.formula.encoder import Encoder, labels_of
from segreg.formula.frames import Frame
from segreg.formula.transforms import Block
from segreg.selection.boxes import most_pieces

EXAMPLES = {"number": "37", "date": "'2005-01-10'", "duration": "'36h'", "season": "'Nov 16'"}


def with_given_seams(cuts: Mapping[str, Any] | None, encoder: Encoder, frame: Frame) -> Encoder:
    """Cut each cyclic coordinate open at the first of its given cuts."""
    for axis, coordinate in enumerate(encoder.coordinates):
        if coordinate.period and (values := (cuts or {}).get(coordinate.name)):
            first, *others = _positions(encoder, frame, axis, values)
            if not others:
                raise SegregError(
                    f"{coordinate.name} is cyclic, and one cut leaves a circle in one piece. Give "
                    "two or more cuts, such as where a season begins and where it ends."
                )
            encoder = encoder.with_seam(axis, first, first)
    return encoder


def grid_of(cuts: Mapping[str, Any], encoder: Encoder, frame: Frame) -> Partition:
    """Return the grid with a line at each cut. A row at a cut lies above it."""
    names = [coordinate.name for coordinate in encoder.coordinates]
    for name in cuts:
        if name not in names:
            raise SegregError(
                f"cuts= names {name!r}, which is not in seg(...). Choose from {', '.join(names)}."
            )
    lines = [
        np.r_[-np.inf, _positions(encoder, frame, axis, cuts.get(name, [])), np.inf]
        for axis, name in enumerate(names)
    ]
    for axis in np.flatnonzero(encoder.cyclic):  # Its first cut is its seam.
        lines[axis] = np.r_[-np.inf, lines[axis][2:-1], np.inf]
    pieces, most = math.prod(len(own) - 1 for own in lines), most_pieces(int(encoder.varying.sum()))
    if pieces > most:
        raise SegregError(
            f"cuts= makes {pieces:,} pieces; with these terms the limit is {most:,}. Give fewer."
        )
    lower = np.array(list(product(*(own[:-1] for own in lines))))
    upper = np.array(list(product(*(own[1:] for own in lines))))
    return Partition.from_boxes(lower, upper)


def _positions(encoder: Encoder, frame: Frame, axis: int, values: list[Any]) -> Array:
    """Encode one coordinate's cuts as its rows were. A level that is named begins a piece."""
    coordinate = encoder.coordinates[axis]
    example = _example(encoder, frame, axis) if values else None
    positions = []
    for value in values:
        try:
            typed = as_type_of(example, value)
            if isinstance(example, np.floating) and not coordinate.levels:
                typed = min(float(typed), float(value))  # New rows in double precision agree too.
            positions.append(_position(coordinate, typed))
        except (TypeError, ValueError, OverflowError):
            positions.append(math.nan)
        if not math.isfinite(positions[-1]):
            raise _unusable(coordinate, value)
    distinct = np.unique(positions)
    return distinct[distinct > 0] - 0.5 if coordinate.levels else distinct


def _example(encoder: Encoder, frame: Frame, axis: int) -> Any:
    """Return a value of a coordinate, in the type in which the caller holds it."""
    expression = encoder.parsed.coordinates[axis]
    if not set(expression.columns.values()) <= set(frame.names):
        return None
    if expression.column or expression.labels_column:
        example = frame.first_value(next(iter(expression.columns.values())), len(frame))
        if type(example) is not float:  # Arrow and Polars hand out doubles at any precision.
            return example
    value = encoder.evaluator(frame, [expression]).value(expression)
    return None if isinstance(value, Block) else first_present(labels_of(value, "").data.array)


def _position(coordinate: Coordinate, value: Any) -> float:
    if isinstance(value, str) and coordinate.kind == "season":
        value = parser.parse(value, default=LEAP_YEAR.to_pydatetime())
    if isinstance(value, str) and coordinate.kind in ("date", "duration"):
        value = pd.Timestamp(value) if coordinate.kind == "date" else pd.Timedelta(value)
    column = plain([value], coordinate.name)
    if (
        coordinate.kind == "date"
        and column.dtype.kind == "M"
        and None in (column.dt.tz, coordinate.zone)
    ):
        column = column.dt.tz_localize(coordinate.zone)
    return (
        float(coordinate.encode(column, np.ones(1, bool))[0]) if column.notna().all() else math.nan
    )


def _unusable(coordinate: Coordinate, value: Any) -> SegregError:
    start = f"cuts= has {value!r} for {coordinate.name}, which"
    if coordinate.levels:
        shown = ", ".join(map(repr, coordinate.levels[:8]))
        return SegregError(
            f"{start} is not among its levels. Name those that begin a piece, such as {shown}."
        )
    return SegregError(
        f"{start} holds {coordinate.kind}s. Give values such as {EXAMPLES[coordinate.kind]}."
    )


def check_filled(grid: Partition, encoder: Encoder, sizes: Array) -> None:
    """Raise unless each piece has rows."""
    if sizes.all():
        return
    lower, upper = grid.bounds
    for axis, position in zip(grid.axis, grid.position.tolist(), strict=True):
        sides = {"below": upper[:, axis] <= position, "at or above": lower[:, axis] >= position}
        coordinate = encoder.coordinates[axis]
        for side, pieces in sides.items():
            if not sizes[pieces].any() and not (coordinate.levels or coordinate.period):
                place = cut_text(coordinate, *[coordinate.as_typed(position)] * 3)
                raise SegregError(
                    f"The cut of {coordinate.name} at {place} is outside the data: no row that the "
                    f"fit uses lies {side} it. Move it, or leave it out."
                )
    rule = Rules(grid, encoder.coordinates).text(int(sizes.argmin()))
    raise SegregError(f"cuts= leaves no rows where {rule}. Move a cut, or leave one out.")
