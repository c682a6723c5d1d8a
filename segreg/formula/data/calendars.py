"""Dates in the calendars of climate models, as ordinary ones. cftime is not imported."""

import re
from typing import Any

import numpy as np
import pandas as pd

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
