"""Coordinates of any type as floats for the search, and pieces back in the user's words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.errors import SegregError
from segreg.formula.columns import Level, kind_of, refuse_misread, to_numbers, to_seconds
from segreg.formula.transforms import Block, Categorised, Value, learn_levels, level_codes

DAY = 86_400.0  # Seconds.
MAX_LEVELS = 10_000
KINDS = ("number", "date", "duration", "ordered", "unordered", "season")
LEAP_YEAR = pd.Timestamp("2000-01-01")  # Seasons count its days, so that a date has one number.
YEAR = 366.0


@dataclass(frozen=True)
class Coordinate:
    """Numbers stay as they are, times are seconds after `origin`, and levels are 0, 1, ...

    A cyclic coordinate is a circle that is cut open at its `seam`. Its positions run from there
    for one period, so all other code sees a line. A "season" is the day of the year.
    """

    name: str
    kind: str
    levels: tuple[Level, ...] = ()
    zone: Any = None
    origin: int = 0
    period: float = 0.0
    """0 unless the coordinate is cyclic."""
    start: float = 0.0
    """Where the period begins in which the user counts."""
    seam: float = 0.0
    margin: float = 0.0
    """The distance from the seam to the nearest rows."""

    def wrapped(self, values: Any, start: float | None = None) -> Any:
        """Move values by whole periods to just above the seam, or above another `start`."""
        if not self.period:
            return values
        start = self.seam if start is None else start
        # Rounding keeps values tied that are whole periods apart.
        digits = 11 - math.ceil(math.log10(self.period + abs(start)))
        with np.errstate(invalid="ignore"):
            turns = np.floor(np.round(values - start, digits) / self.period)
        return np.round(values - np.nan_to_num(turns, posinf=0, neginf=0) * self.period, digits)

    def as_typed(self, positions: Any) -> Any:
        """Return a cyclic coordinate's positions in the period in which the user counts."""
        return self.wrapped(positions, self.start)

    def ends(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return some boxes' faces as the user counts them. A box that wraps has lower > upper."""
        if not self.period:
            return lower, upper
        is_whole = np.isinf(lower) & np.isinf(upper)
        low, high = (self.as_typed(np.where(np.isinf(f), self.seam, f)) for f in (lower, upper))
        high = np.where(high == self.as_typed(self.start), high + self.period, high)
        return np.where(is_whole, lower, low), np.where(is_whole, upper, high)

    @property
    def unit(self) -> float:
        """The unit of a slope along it: a day for times, as in R."""
        return DAY if self.kind in ("date", "duration") else 1.0

    def encode(self, value: Value, rows: Array) -> Array:
        """Return floats; those outside `rows` mean nothing."""
        column = _one_column(value, self.name)
        if self.levels:
            return level_codes(column, self.levels, self.name, rows).astype(float)
        kind = self.kind.replace("season", "date")
        if kind_of(column).name.replace("boolean", "number") != kind:
            raise SegregError(
                f"{self.name} gave {kind}s in training, and does not now. Check the types of "
                "its columns."
            )
        if self.kind == "season":
            return self.wrapped(_day_of_year(column))
        if self.kind == "number":
            return self.wrapped(to_numbers(column))
        return to_seconds(column, self.origin)

    def decode(self, positions: Array) -> Any:
        """Return positions in the user's units; infinite times become NaT."""
        if self.kind == "season":
            days = np.where(np.isfinite(positions), np.ceil(positions), np.nan)
            return LEAP_YEAR + pd.to_timedelta(days, unit="D")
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


def learn_cycle(name: str, value: Value, keep: Array, period: Any) -> Coordinate:
    """Decide how a cyclic coordinate is encoded. Dates have no `period`, but the year."""
    column = _one_column(value, name)
    kind = "category" if isinstance(value, Categorised) else kind_of(column).name
    if kind == "date" and period is None:
        return Coordinate(name, "season", period=YEAR, start=-0.5, seam=-0.5)
    if kind != "number":
        if kind == "category":
            refuse_misread(column, name, "in cyclic(...)")
        remedy = {
            "date": f"Write cyclic({name}) for the time of year, or cyclic({name}.dt.hour, 24).",
            "duration": f"Write cyclic({name}.dt.total_seconds() / 3600, 24).",
        }.get(kind, "Number its values in their order, in a column of their own.")
        raise SegregError(f"cyclic(...) with a period needs numbers, and {name} has none. {remedy}")
    if isinstance(period, bool) or not isinstance(period, Real) or not 1e-30 < float(period) < 1e30:
        raise SegregError(
            f"cyclic({name}, ...) needs a period above 0, as in cyclic(hour, 24) or "
            "cyclic(lon, 360)."
        )
    values, period = to_numbers(column)[keep], float(period)
    low, high = values.min(), values.max()
    # Rules then hold for the values as they were typed, if those lie within one period.
    start = (low + high - period) / 2 if high - low < period else low * (high - low == period)
    start = float(np.nan_to_num(start))
    return Coordinate(name, kind, period=period, start=start, seam=start)


def runs_on(column: pd.Series, period: float) -> bool:
    """Tell whether a cyclic coordinate's column is a time that goes round again and again."""
    return kind_of(column).name == "date" or bool(column.max() - column.min() > 2 * period)


def _day_of_year(dates: pd.Series) -> Array:
    """Count the days from 1 January as a leap year does, by the dates' own clock."""
    skips = (dates.dt.month > 2) & ~dates.dt.is_leap_year.astype(bool)
    return np.asarray((dates.dt.day_of_year - 1 + skips).astype(float))


def _one_column(value: Value, name: str) -> pd.Series:
    if isinstance(value, Block):
        if len(value.columns) != 1:
            raise SegregError(
                f"{name} in seg(...) gives {len(value.columns)} columns. A coordinate must be one."
            )
        return pd.Series(next(iter(value.columns.values())))
    return value.data if isinstance(value, Categorised) else value


SIGNS = (
    "{low} <= {name} < {high}",
    "{name} >= {low}",
    "{name} < {high}",
    "{name} >= {low} or {name} < {high}",
)
WORDS = (
    "{name} from {low} to {high}",
    "{name} from {low}",
    "{name} below {high}",
    "{name} from {low} round to {high}",
)
UNITS = {"D": 10, "h": 16, "min": 16, "s": 19, "ms": 23, "us": 26}
"""With the length of a date that is written to each."""


def cut_text(coordinate: Coordinate, position: float, below: float, above: float) -> str:
    """Write a cut as briefly as parts the same rows, which lie at `below` and `above`."""
    if coordinate.kind == "season":
        day = coordinate.decode(np.array([position]))[0]
        return f"{day.month_name()[:3]} {day.day}"
    if coordinate.kind == "number":
        return repr(_briefest(position, below, above)).removesuffix(".0")
    cut, high = coordinate.decode(np.array([position, above]))
    # A cut on a whole minute is as brief as one on the hour.
    units = [unit for unit in UNITS if unit != "h" or resolution([cut]) != "min"]
    unit = next((unit for unit in units if _clock(cut, cut).ceil(unit) <= _clock(high, cut)), None)
    return str(cut) if unit is None else time_text(cut, unit, "ceil")


def _briefest(position: float, below: float, above: float) -> float:
    """Round a cut to the fewest digits, three or more, that move it by under a quarter of its gap.

    A bend may lie on a row, and must then be rounded away from it.
    """
    for digits, rounding in product(range(3, 18), (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING)):
        value = float(Context(digits, rounding).create_decimal(float(position)))
        if value == position or (
            below < value < above and 4 * abs(value - position) < above - below
        ):
            return value
    return position


def _clock(time: Any, at: Any) -> Any:
    """Return a time as the wall clock `at` another shows it, so that it can always be rounded."""
    if getattr(at, "tzinfo", None) is None:
        return time
    return time.tz_convert("UTC").tz_localize(None) + at.utcoffset()


def resolution(times: Any) -> str:
    """Return the largest unit in which some dates or durations are all whole."""
    clocks = [_clock(time, time) for time in times]
    return next((unit for unit in UNITS if all(t.floor(unit) == t for t in clocks)), "us")


def time_text(time: Any, unit: str, rounding: str) -> str:
    """Write a date or a duration, rounded to a unit by "floor" or "ceil"."""
    rounded = getattr(_clock(time, time), rounding)(unit)
    if isinstance(time, pd.Timedelta):
        return str(rounded).removesuffix(" 00:00:00")
    zone = time.strftime(" %Z") if time.tzinfo is not None and unit != "D" else ""
    return str(rounded.isoformat(" ", "microseconds"))[: UNITS[unit]] + zone


def interval_text(coordinate: Coordinate, ends: Array) -> str:
    """Write the limits of a cut, with the digits that tell them apart."""
    if coordinate.kind == "season":
        return " to ".join(cut_text(coordinate, end, end, end) for end in ends)
    if coordinate.kind == "number":
        width = np.ptp(ends) or max(np.abs(ends).max(), 1.0) / 100
        decimals = max(1 - math.floor(math.log10(width)), 0)
        return " to ".join(f"{end:z.{decimals}f}" for end in ends)
    low, high = times = coordinate.decode(ends)
    unit = "D" if np.ptp(ends) > 5 * DAY else resolution(times)
    return f"{time_text(low, unit, 'floor')} to {time_text(high, unit, 'ceil')}"


class Rules:
    """The bounds of each piece of a model."""

    def __init__(self, partition: Partition, coordinates: Sequence[Coordinate]) -> None:
        self.coordinates = coordinates
        self.lower, self.upper = partition.bounds
        places = zip(partition.axis.tolist(), partition.position.tolist(), strict=True)
        self._gaps = dict(zip(places, partition.gap.tolist(), strict=True))

    def text(self, piece: int) -> str:
        """Return a rule such as `lat < 42.3 and -71.1 <= lon < -70.9`."""
        return self.describe(self.lower[piece], self.upper[piece])

    def in_words(self, piece: int) -> str:
        """Return a rule such as `lat below 42.3 and lon from -71.1 to -70.9`."""
        return self.describe(self.lower[piece], self.upper[piece], WORDS)

    def describe(self, lower: Array, upper: Array, forms: tuple[str, ...] = SIGNS) -> str:
        """Return the rule of any box whose faces are cuts, or lie between levels."""
        conditions = []
        for axis, coordinate in enumerate(self.coordinates):
            ends = float(lower[axis]), float(upper[axis])
            name = coordinate.name
            if np.isinf(ends).all():
                continue
            if coordinate.levels:
                levels = list(map(str, coordinate.levels_between(*ends)))
                listed = f"= {levels[0]}" if len(levels) == 1 else f"in {{{', '.join(levels)}}}"
                conditions.append(f"{name} {listed}")
                continue
            low, high = shown = coordinate.ends(*np.array(ends)[:, None])
            texts = [self._face(axis, end, at.item()) for end, at in zip(ends, shown, strict=True)]
            form = forms[0] if all(texts) else forms[1] if texts[0] else forms[2]
            if low > high:
                is_alone = np.isfinite([lower, upper]).any(axis=0).sum() == 1
                form = forms[3] if is_alone or forms is WORDS else f"({forms[3]})"
            conditions.append(form.format(name=name, low=texts[0], high=texts[1]))
        return " and ".join(conditions) or "all rows"

    def _face(self, axis: int, position: float, shown: float) -> str:
        """Write the face at a `position`, which the user counts as `shown`."""
        coordinate = self.coordinates[axis]
        if not np.isfinite(shown):
            return ""
        below, above = shown - coordinate.margin, shown + coordinate.margin
        if np.isfinite(position):
            below, above = (end + (shown - position) for end in self._gaps[axis, position])
        return cut_text(coordinate, shown, below, above)

    def bounds(self, piece: int) -> dict[str, tuple[Any, ...]]:
        """Return `(lower, upper)` by coordinate; for a categorical one, its levels."""
        found = {}
        for axis, coordinate in enumerate(self.coordinates):
            ends = np.concatenate(
                coordinate.ends(self.lower[[piece], axis], self.upper[[piece], axis])
            )
            found[coordinate.name] = (
                coordinate.levels_between(*ends)
                if coordinate.levels
                else tuple(coordinate.decode(ends).tolist())
            )
        return found

    def table(self) -> pd.DataFrame:
        """Return the bounds of all pieces."""
        columns: dict[str, Any] = {}
        for coordinate, lower, upper in zip(
            self.coordinates, self.lower.T, self.upper.T, strict=True
        ):
            if coordinate.levels:
                levels = list(map(coordinate.levels_between, lower, upper))
                columns["nobs_" if coordinate.name == "nobs" else coordinate.name] = levels
            else:
                low, high = coordinate.ends(lower, upper)
                columns[f"{coordinate.name}_lower"] = coordinate.decode(low)
                columns[f"{coordinate.name}_upper"] = coordinate.decode(high)
        return pd.DataFrame(columns, copy=True).rename_axis("piece")
