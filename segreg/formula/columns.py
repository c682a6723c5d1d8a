"""Bring columns of any dtype to a few plain kinds, and catch text that was meant as numbers."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from segreg.core.jit import Array
from segreg.errors import SegregError

FIELDS = {"year": 1, "month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}


def is_climate_date(value: Any) -> bool:
    """Tell whether a value is one of cftime's dates."""
    return type(value).__module__.startswith("cftime")


def ordinary_dates(column: pd.Series) -> pd.Series:
    """Keep each date's year, month and day. A month that has more days than ours is squeezed."""
    codes, dates = pd.factorize(column)
    fields = np.array(
        [
            (d.year, d.month, d.day, d.daysinmonth, d.hour, d.minute, d.second, d.microsecond)
            for d in dates
        ]
    )
    year, month, day, length = fields[:, :4].T
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    ours = ((months + np.timedelta64(1, "M")).astype("M8[D]") - months.astype("M8[D]")).astype(int)
    into_month = (day - 1) * 86_400_000_000 + fields[:, 4:] @ [3_600_000_000, 60_000_000, 10**6, 1]
    into_month = into_month * np.minimum(ours, length) // length
    found = months.astype("M8[us]") + into_month.astype("m8[us]")
    return pd.Series(np.r_[found, np.datetime64("NaT", "us")][codes])


def in_calendar_of(example: Any, date: Any) -> Any:
    """Return a date, or its text, with the same year, month and day in a cftime date's calendar."""
    if not re.fullmatch(r"\d{4}[-\d :T]*", str(date)) or isinstance(date, int):
        raise ValueError("It is not written as year-month-day.")
    fields = dict(zip(FIELDS, map(int, re.findall(r"\d+", str(date))), strict=False))
    return example.replace(**(FIELDS | fields))


Level = str | int | float | bool

_KINDS = {"b": "boolean", "i": "number", "u": "number", "f": "number", "M": "date", "m": "duration"}


@dataclass(frozen=True)
class Kind:
    """What a column held in training: number, boolean, date, duration or category."""

    name: str
    zone: Any = None
    form: str = ""
    """The exact type that `as_trained` restores; empty to take a column as it comes."""
    categories: tuple[Any, ...] = ()


def kind_of(column: pd.Series) -> Kind:
    """Return the kind of a column that `plain` has returned."""
    if column.dtype == object:
        first = next((value for value in column if isinstance(value, str | int)), "")
        return Kind("category" if isinstance(first, str) else "number")
    return Kind(_KINDS.get(column.dtype.kind, "category"), getattr(column.dtype, "tz", None))


def plain(values: Any, name: str) -> pd.Series:
    """Return values as floats, integers, booleans, dates, durations, categories or text.

    Integers stay exact: nullable if they have gaps, and Python's if 64 bits are too few.
    The index is dropped: rows are known by position, since labels may repeat.
    """
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        values = np.asarray(values).astype(dtype.newbyteorder("="))
    column = pd.Series(values.array if isinstance(values, pd.Series) else values, copy=False)
    if isinstance(values, list | tuple) and column.dtype.kind == "f":
        column = pd.Series(values, dtype=object)  # They may be integers with a gap.
    if isinstance(column.dtype, pd.ArrowDtype):
        arrow = column.array.__arrow_array__()
        column = (
            column.astype(object)
            if column.dtype.kind in "iu" and column.hasnans
            else arrow.to_pandas()
        )
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if holds_shapes(column):
        raise SegregError(
            f"{name!r} holds shapes. Only a frame or a dict in memory can stand for their x and y; "
            "otherwise, make columns of those."
        )
    if column.dtype == object:
        column = _from_objects(column, name)
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if kind == "c":
        raise SegregError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    if kind == "f" and column.dtype not in (np.float32, np.float64):
        precision = np.float32 if column.dtype.itemsize <= 4 else np.float64
        return pd.Series(column.to_numpy(precision, na_value=np.nan))
    if kind in "iub" and not isinstance(column.dtype, np.dtype) and not column.hasnans:
        return pd.Series(column.to_numpy(column.dtype.numpy_dtype))
    return column


def first_present(values: Iterable[Any]) -> Any:
    """Return the first value that is not missing, or None."""
    own = (value.as_py() if hasattr(value, "as_py") else value for value in values)
    return next((value for value in own if not (types.is_scalar(value) and pd.isna(value))), None)


def is_date(value: Any) -> bool:
    """Tell whether a value is a date, or one as text in ISO 8601."""
    if isinstance(value, str):
        is_iso = pd.notna(pd.to_datetime(value, format="ISO8601", errors="coerce"))
        return is_iso and value[4:5] in ("-", "/")  # A year alone, or "now", is only a label.
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def as_type_of(example: Any, value: Any) -> Any:
    """Return a value as it is compared with a column that holds the `example`."""
    if isinstance(example, np.floating) and isinstance(value, Number):
        return type(example)(str(value))
    if is_climate_date(example):
        return in_calendar_of(example, value)
    if isinstance(value, str):
        if isinstance(example, pd.Period):
            return pd.Period(value, example.freq)
        if isinstance(example, datetime.time) and ":" in value:
            return datetime.time(*map(int, value.split(":")))  # type: ignore[arg-type]
    return value


def holds_shapes(values: Any) -> bool:
    """Tell whether a column, an array or a list has shapely's shapes."""
    kind = getattr(getattr(values, "dtype", None), "name", None)
    is_objects = kind == "object" or isinstance(values, list | tuple)
    return kind == "geometry" or (is_objects and hasattr(first_present(values), "geom_type"))


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    if is_climate_date(first_present(column)):
        return ordinary_dates(column)
    present = column.notna()
    found = types.infer_dtype(column[present])
    if found == "string":
        return column
    if found == "integer":
        return whole_numbers([int(value) for value in column[present]], present.to_numpy())
    if found == "boolean":
        return column.where(present, None).astype("boolean")
    if found in ("date", "datetime", "datetime64"):
        aware = {getattr(value, "tzinfo", None) for value in column[present]}
        if None in aware and len(aware) > 1:
            raise SegregError(f"{name!r} mixes dates with and without a time zone. Give all one.")
        return pd.to_datetime(column, utc=len(aware) > 1)
    if found in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    if found == "time":
        return pd.to_timedelta(column.map(lambda time: time.isoformat(), na_action="ignore"))
    if found == "period":
        return pd.to_datetime(column.map(lambda period: period.start_time, na_action="ignore"))
    if found == "floating" or all(
        isinstance(value, Number) and not isinstance(value, complex) for value in column[present]
    ):
        return column.where(present, np.nan).astype(np.float64)
    return column.map(str, na_action="ignore").astype(object)


def whole_numbers(values: list[int], present: Array) -> pd.Series:
    """Put integers in the rows that are `present`, in the first type that holds them all."""
    for dtype in (np.int64, np.uint64):
        if (
            np.iinfo(dtype).min
            <= min(values, default=0)
            <= max(values, default=0)
            <= np.iinfo(dtype).max
        ):
            full = np.zeros(len(present), dtype)
            full[present] = values
            return pd.Series(full if present.all() else pd.arrays.IntegerArray(full, ~present))
    if max(map(abs, values)) > 1e300:
        raise SegregError("A whole number has over 300 digits. Store it as text, or rescale it.")
    objects = np.full(len(present), None)
    objects[present] = values
    return pd.Series(objects, dtype=object)


def conform(column: pd.Series, kind: Kind, name: str) -> pd.Series:
    """Return a column of new data as the kind that it was in training."""
    if isinstance(column.dtype, pd.CategoricalDtype) and kind.name != "category":
        column = plain(column.astype(object), name)
    found = kind_of(column)
    if found.name != kind.name and column.isna().all():
        date = pd.DatetimeTZDtype("us", kind.zone) if kind.zone else "datetime64[us]"
        dtypes = {"date": date, "duration": "m8[us]", "boolean": "boolean", "number": float}
        return pd.Series([None] * len(column), dtype=dtypes.get(kind.name, object))
    if found.name == kind.name == "date" and (found.zone is None) != (kind.zone is None):
        had, remedy = ("a", f"'{kind.zone}'") if found.zone is None else ("no", "None")
        raise SegregError(
            f"Column {name!r} had {had} time zone in training, unlike in the new data. "
            f"Convert it, for example with .dt.tz_localize({remedy})."
        )
    if found.name == kind.name or kind.name == "category":
        return column if kind.zone is None else column.dt.tz_convert(kind.zone)
    if (found.name, kind.name) == ("boolean", "number"):
        return pd.Series(to_numbers(column))
    if (found.name, kind.name) == ("number", "boolean") and column.dropna().isin([0, 1]).all():
        return plain(column.astype("boolean"), name)
    hints = {
        "date": "pd.to_datetime",
        "duration": "pd.to_timedelta",
        "number": "pd.to_numeric",
    }
    raise SegregError(
        f"Column {name!r} held {kind.name}s in training, but the new data has values such as "
        f"{odd_value(column)!r}. Convert it, for example with {hints.get(kind.name, '.astype')}."
    )


def to_seconds(column: pd.Series, origin: int = 0) -> Array:
    """Return dates or durations as seconds after `origin`, the same whatever their unit."""
    array = column.array
    ticks = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[array.unit]
    counts = column.to_numpy(f"{column.dtype.kind}8[{array.unit}]").view(np.int64)
    whole, part = np.divmod(counts, ticks)
    return np.where(array.isna(), np.nan, (whole - origin) + part * (10**9 // ticks) / 1e9)


def to_numbers(column: pd.Series) -> Array:
    """Return any kind but categories as floats; dates are days since 1970, as in R."""
    if column.dtype.kind in "mM":
        return to_seconds(column) / 86_400
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy(), np.float64)
    return np.asarray(column.to_numpy(np.float64, na_value=np.nan))


def level_of(value: Any) -> Level:
    """Return a level as a plain value, so that 2, 2.0 and numpy's 2 are one level."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Number) and not isinstance(value, np.timedelta64):
        number = int(value) if isinstance(value, int | np.integer) else float(value)  # type: ignore[arg-type]
        return int(number) if isinstance(number, float) and number.is_integer() else number
    return str(value)


def meaning_of(level: Level) -> Level:
    """Return what a label stands for, whether it is held as text, a number or a date."""
    if isinstance(level, str):
        with suppress(ValueError, OverflowError):
            if is_date(level):
                time = pd.Timestamp(level)
                return str(time.tz_convert(None) if time.tz else time)
            if level in ("True", "False"):
                return level == "True"
            level = int(level) if level.strip().isdigit() else level_of(float(level))
    return float(np.float32(level)) if isinstance(level, float) and abs(level) < 1e38 else level


def may_be_retyped(one: Level, other: Level) -> bool:
    """Tell whether labels of one meaning are one label; as text, "7" and "007" are two."""
    both_text = isinstance(one, str) and isinstance(other, str)
    return one == other or not both_text or is_date(one)


def odd_value(column: pd.Series) -> Level:
    """Pick the value that best shows why a column is not numeric."""
    values = pd.Series(np.asarray(column.dropna().unique(), object)[:100_000]).map(level_of)
    unreadable = values[pd.to_numeric(values, errors="coerce").isna()]
    return level_of((unreadable if len(unreadable) else values).iloc[0])


_NUMBER = re.compile(r"[\s$€£+\-−<>]*[.,]?\d[\d\s.,']*([eE][+-]?\d+)?[\s%$€£]*")  # noqa: RUF001
_WITH_UNIT = re.compile(_NUMBER.pattern + r"\D{1,12}")
SAMPLE_ROWS = 2000
SAMPLE_LABELS = 200
FEWEST_OTHERS = 10  # Distinct values. Among fewer, such as doses, any one may lie far out.
NINES_GAP, OTHER_GAP = 0.3, 8.0  # In ranges of the other values: sets a code apart from them.


def refuse_misread(column: pd.Series, name: str, role: str) -> None:
    """Raise if a text column is mostly numbers or dates; as levels they would fit nonsense."""
    if kind_of(column).name != "category" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    counts = column.iloc[:: len(column) // 20_000 + 1].value_counts(sort=False)
    some = counts.iloc[:: len(counts) // SAMPLE_LABELS + 1]

    def mostly(test: Callable[[str], object]) -> bool:
        found = np.array([bool(test(str(text))) for text in some.index], bool)
        return bool(2 * found.sum() > len(found) or 2 * some[found].sum() > some.sum())

    as_levels = f"If they are labels, write C({name if name.isidentifier() else f'`{name}`'})."
    if mostly(_period):
        example = next(filter(_period, map(str, some.index)))
        is_quarter = _period(example).freqstr.startswith("Q")  # type: ignore[union-attr]
        remedy = 'pd.PeriodIndex(..., freq="Q")' if is_quarter else "pd.to_datetime"
        raise SegregError(
            f"Column {name!r} {role} holds dates as text, such as {example!r}. "
            f"Convert it with {remedy}. {as_levels}"
        )
    if mostly(_NUMBER.fullmatch) or (len(counts) > 100 and mostly(_WITH_UNIT.fullmatch)):
        raise SegregError(
            f"Column {name!r} {role} holds text such as {odd_value(column)!r}. Convert it to "
            'numbers, for example with pd.to_numeric, or pd.read_csv(..., decimal=",", '
            f"na_values=[...]). {as_levels}"
        )


def _period(text: str) -> pd.Period | None:
    """Parse a date that names its year. pandas would also read "May", "10-14" or "T2001"."""
    if len(text) < 6 or pd.notna(pd.to_numeric(text.replace(",", "."), errors="coerce")):
        return None
    try:
        period = pd.Period(text.strip())
        return period if period.year > 1000 and str(period.year)[2:] in text else None
    except (ValueError, OverflowError):
        return None


def folded(label: str) -> str:
    """Return a label without its case, its spaces and the form of its Unicode."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def variant_labels(name: str, labels: Iterable[Level]) -> str | None:
    """Name labels that differ only by case, spaces or Unicode form, if there are any."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(folded(label), []).append(label)
    variants = [own for own in spellings.values() if len(own) > 1]
    if not variants:
        return None
    one, other = variants[0][:2]
    show = (
        ascii if unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other) else repr
    )
    more = f" So do {len(variants) - 1:,} more." if len(variants) > 1 else ""
    return (
        f"In {name}, the labels {show(one)} and {show(other)} differ only by case, spaces or "
        f"Unicode form, and count as two.{more} If they are one, clean the column with "
        '.str.normalize("NFKC").str.casefold().str.split().str.join("").'
    )


def is_all_nines(value: float) -> bool:
    """Tell whether a number is like 99, -999 or 999.9, the usual codes for a missing value."""
    return bool(re.fullmatch(r"-?9\.?9[9.]*", f"{value:.7g}"))


def missing_code(name: str, column: pd.Series) -> str | None:
    """Name a number at either end of a column that looks like a code for a missing value.

    That is one made of nines that lies apart from the others, or any repeated one but 0 far out.
    """
    if kind_of(column).name != "number":
        return None
    values = to_numbers(column)
    ends = [np.nanmin(values), np.nanmax(values)]
    distinct = np.unique(np.r_[values[:: len(values) // SAMPLE_ROWS + 1], ends])
    distinct = distinct[np.isfinite(distinct)]
    is_nines = list(map(is_all_nines, ends))
    if len(distinct) < 3:
        return None
    for side, code in enumerate(ends):
        # Codes such as 9998 and 9999 come in families, and there may be one at each end.
        is_code = np.abs(distinct - code) <= abs(code) / 50 * is_nines[side]
        others = distinct[~is_code & ~((distinct == ends[1 - side]) & is_nines[1 - side])]
        if len(others) < 2 or is_code.sum() > 3 or not np.isfinite(code):
            continue
        gap = np.abs(others - code).min() / np.ptp(others)
        is_long = abs(code) > 900 or len(others) >= FEWEST_OTHERS or gap > OTHER_GAP
        if is_nines[side] and is_long:
            is_apart = gap > NINES_GAP or code < -90 < 0 <= others[0]
        else:
            is_apart = code != 0 and gap > OTHER_GAP and len(others) >= FEWEST_OTHERS
        if is_apart and (count := np.count_nonzero(values == code)) > 2 * (not is_nines[side]):
            return (
                f"{name} is {code:.7g} in {count:,} {'rows' if count > 1 else 'row'}, far from its "
                "other values. If that is a missing-value code, set it to NaN and fit again."
            )
    return None
