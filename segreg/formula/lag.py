"""The periods of a column of times, and the formula's `lag`, which counts in them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.columns import kind_of, odd_value, plain, to_numbers

ROUNDING = 1e-2  # Of a step. Times such as 1990.083 for a month are off by less.
MOST_PERIODS = 1e9
SHORTEST_MONTH = 25  # Days, as from one month's first working day to the next's.


class Step(NamedTuple):
    """The length of a period."""

    length: float
    in_months: bool = False
    """If not, it is in the column's own units, or in days."""


def _on_the_clock(times: pd.Series) -> pd.Series:
    """Return dates as their own clocks show them, if those are whole days or never repeat."""
    if kind_of(times).zone is None:
        return times
    local = times.dt.tz_localize(None)
    return local if local.dropna().dt.time.nunique() == 1 else times


def _amounts(times: pd.Series, in_months: bool) -> Array:
    if isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered:
        return np.where(times.isna(), np.nan, times.cat.codes)
    if kind_of(times).name == "category":
        raise SegregError(
            f"time= holds text such as {odd_value(times)!r}, which has no order. Convert it to "
            "numbers, or to dates with pd.to_datetime."
        )
    if in_months:
        return to_numbers(12.0 * times.dt.year + times.dt.month)
    return to_numbers(_on_the_clock(times))


def _gaps(amounts: Array) -> Array:
    return np.diff(np.unique(amounts[np.isfinite(amounts)]))


def learn_step(times: pd.Series) -> Step:
    """Return the shortest step between two times: in months, if dates follow the calendar."""
    gaps = _gaps(_amounts(times, False))
    if not len(gaps):
        return Step(1.0)
    if kind_of(times).name == "date" and gaps.min() >= SHORTEST_MONTH:
        months, dates = _gaps(_amounts(times, True)), times.dropna().dt
        is_on_one_day = dates.day.nunique() == 1 or dates.is_month_end.all()
        is_even = not (gaps.round() % gaps.round().min()).any()
        is_monthly = len(months) == len(gaps) and np.median(months) == months.min()
        if is_on_one_day or (is_monthly and not is_even):
            return Step(float(months.min()), True)
    return Step(float(gaps.min()))


def periods_of(times: pd.Series, step: Step) -> Array | None:
    """Return each row's period, or -1 where it has none; None unless all are whole steps apart."""
    amounts = _amounts(times, step.in_months)
    known = np.isfinite(amounts)
    distinct, which = np.unique(amounts[known], return_inverse=True)
    steps = np.diff(distinct, prepend=distinct[:1]) / step.length
    whole = steps.round()
    if not (np.abs(steps - whole) <= 2 * ROUNDING).all() or whole.sum() > MOST_PERIODS:
        return None
    periods = np.full(len(times), -1)
    periods[known] = whole.cumsum()[which]
    return periods


def periods_or_ranks(times: pd.Series) -> Array:
    """Return each row's period; or, if times are irregular, its place among the distinct ones."""
    periods = periods_of(times, learn_step(times))
    if periods is not None:
        gaps = np.diff(np.unique(periods[periods >= 0]))
        if not len(gaps) or np.median(gaps) < 2:
            return periods
    amounts = _amounts(times, False)
    return pd.factorize(np.where(np.isfinite(amounts), amounts, np.nan), sort=True)[0]


def pairs_apart(keys: Array, lag: int) -> tuple[Array, Array]:
    """Find the pairs of sorted, distinct keys that are `lag` apart: the later, and the earlier."""
    earlier = np.searchsorted(keys, keys - lag).clip(max=len(keys) - 1)
    later = np.flatnonzero(keys[earlier] == keys - lag)
    return later, earlier[later]


def lag(
    data: Any,
    offset: int = 1,
    *,
    by: Any = None,
    time: Any = None,
    state: dict[str, Any] | None = None,
) -> Any:
    """Return each row's value `offset` periods earlier, or NaN if no row has it.

    Without `time`, periods are rows. `state` keeps the length of a period, for new data.
    """
    if by is None and time is None:
        return TRANSFORMS["lag"](data, offset)  # type: ignore[operator]
    if not isinstance(offset, int | np.integer) or abs(offset) > 1e9:
        raise SegregError(f"lag(...) needs a whole number of periods, not {offset!r}.")
    for name, column in (("by", by), ("time", time)):
        if column is not None and np.shape(column) != (len(data),):
            raise SegregError(
                f"{name}= in lag(...) must be one column, written without quotes, as in "
                "lag(x, by=unit, time=year)."
            )
    units = np.zeros(len(data), int) if by is None else pd.factorize(plain(by, "by"))[0]
    if time is None:
        periods = pd.Series(units).groupby(units).cumcount().to_numpy()
    else:
        periods = _periods(plain(time, "time"), {} if state is None else state)
    rows = np.flatnonzero((units >= 0) & (periods >= 0))
    keys = units[rows] * (periods.max(initial=0) + abs(offset) + 1) + periods[rows]
    order = np.argsort(keys)
    rows, keys = rows[order], keys[order]
    if (np.diff(keys) == 0).any():
        remedy = "Add by=, with the column of units" if by is None else "Keep one row of each"
        raise SegregError(f"lag(...) has several rows for one unit and time. {remedy}.")
    later, earlier = pairs_apart(keys, offset)
    source = np.full(len(data), -1)
    source[rows[later]] = rows[earlier]
    values = plain(data, "lag")
    return values.take(source).reset_index(drop=True).where(source >= 0)


def _periods(times: pd.Series, state: dict[str, Any]) -> Array:
    if not state:
        step = learn_step(times)
        state.update(length=step.length, in_months=int(step.in_months))
    periods = periods_of(times, Step(float(state["length"]), bool(state["in_months"])))
    if periods is None:
        raise SegregError(
            "The times in lag(...) are not whole periods apart. Number the periods in a column, "
            'for example with .rank(method="dense"), and pass that as time=.'
        )
    return periods
