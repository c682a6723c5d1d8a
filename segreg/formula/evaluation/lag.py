"""The formula's `lag`, which can keep within units and count in a column of times."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from segreg.errors import SegregError
from segreg.formula.data.columns import plain
from segreg.formula.data.periods import Step, learn_step, pairs_apart, periods_of
from segreg.runtime.jit import Array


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
