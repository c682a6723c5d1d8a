"""Coordinates of any type as floats for the search, and cuts back in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import Level, kind_of, refuse_misread, to_numbers, to_seconds
from segreg.formula.transforms import Categorised
from segreg.formula.values import Block, Value, learn_levels, level_codes

DAY = 86_400.0  # Seconds.
MAX_LEVELS = 10_000
KINDS = ("number", "date", "duration", "ordered", "unordered")


@dataclass(frozen=True)
class Coordinate:
    """Numbers stay as they are, times are seconds after `origin`, and levels are 0, 1, ..."""

    name: str
    kind: str
    levels: tuple[Level, ...] = ()
    zone: Any = None
    origin: int = 0

    @property
    def unit(self) -> float:
        """The unit of a slope along it: a day for times, as in R."""
        return DAY if self.kind in ("date", "duration") else 1.0

    def encode(self, value: Value, rows: Array) -> Array:
        """Return floats; those outside `rows` mean nothing."""
        column = _one_column(value, self.name)
        if self.levels:
            return level_codes(column, self.levels, self.name, rows).astype(float)
        if kind_of(column).name.replace("boolean", "number") != self.kind:
            raise SegregError(
                f"{self.name} gave {self.kind}s in training, and does not now. Check the types of "
                "its columns."
            )
        return to_numbers(column) if self.kind == "number" else to_seconds(column, self.origin)

    def decode(self, positions: Array) -> Any:
        """Return positions in the user's units; infinite times become NaT."""
        if self.kind not in ("date", "duration"):
            return positions
        finite = np.isfinite(positions)
        whole, part = np.divmod(np.where(finite, positions, 0.0), 1.0)
        whole = whole.astype(np.int64) + self.origin
        # Nanoseconds span only 584 years, so they are used only where they are needed.
        fine = (np.abs(part * 1e6 - np.round(part * 1e6)) > 1e-3) & (np.abs(positions) < 4e6)
        unit, ticks = ("ns", 10**9) if fine.any() else ("us", 10**6)
        spans = (whole * ticks + np.round(part * ticks).astype(np.int64)).astype(f"m8[{unit}]")
        spans[~finite] = np.timedelta64("NaT", "us")
        if self.kind == "duration":
            return pd.TimedeltaIndex(spans)
        dates = pd.DatetimeIndex(spans.view(f"M8[{unit}]"))
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)

    def levels_between(self, lower: float, upper: float) -> tuple[Level, ...]:
        """Return the levels in `[lower, upper)`."""
        first, end = np.ceil(np.clip([lower, upper], 0, len(self.levels))).astype(int)
        return self.levels[first:end]


def learn_coordinate(name: str, value: Value, keep: Array) -> Coordinate:
    """Decide how a coordinate is encoded, from the rows kept."""
    column = _one_column(value, name)
    kind = kind_of(column)
    if isinstance(value, Categorised) or kind.name in ("category", "boolean"):
        if not isinstance(value, Categorised):
            refuse_misread(column, name, "in seg(...)")
            value = Categorised(column)
        levels = learn_levels(value, keep)
        if len(levels) > MAX_LEVELS:
            raise SegregError(
                f"{name!r} in seg(...) has {len(levels):,} levels; the limit is {MAX_LEVELS:,}. "
                "Pool them, or use a number that orders them."
            )
        ordered = getattr(column.dtype, "ordered", False) or len(levels) <= 2
        return Coordinate(name, "ordered" if ordered else "unordered", levels)
    if kind.name == "date":
        return Coordinate(name, "date", zone=kind.zone, origin=int(to_seconds(column[keep]).min()))
    return Coordinate(name, kind.name)


def _one_column(value: Value, name: str) -> pd.Series:
    if isinstance(value, Block):
        if len(value.columns) != 1:
            raise SegregError(
                f"{name} in seg(...) gives {len(value.columns)} columns. A coordinate must be one."
            )
        return pd.Series(next(iter(value.columns.values())))
    return value.data if isinstance(value, Categorised) else value
