"""The levels of a categorical factor or coordinate."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.columns import Level, level_of
from segreg.formula.evaluation.transforms import Categorised
from segreg.runtime.jit import Array


def learn_levels(value: Categorised, keep: Array) -> tuple[Level, ...]:
    """List the levels in the rows kept: in the order given or declared, otherwise sorted."""
    column = value.data[keep]
    present = _as_levels(column.dropna().unique())
    declared = value.levels
    if declared is None and isinstance(column.dtype, pd.CategoricalDtype):
        declared = column.dtype.categories
    if declared is None:
        return tuple(sorted(set(present), key=lambda level: (isinstance(level, str), level)))
    declared = list(declared)
    used = set(
        map(level_of, declared) if value.complete or _scores(value) == len(declared) else present
    )
    return tuple(dict.fromkeys(level for level in map(level_of, declared) if level in used))


def _as_levels(distinct: Any) -> list[Level]:
    if isinstance(distinct.dtype, np.dtype) and distinct.dtype.kind in "iu":
        return distinct.tolist()
    return [value if type(value) is str else level_of(value) for value in distinct]


def _scores(value: Categorised) -> int | None:
    """Count the levels that contrasts were written out for, if they were."""
    given = value.contrasts
    if isinstance(given, dict):
        return len(next(iter(given.values()), ()))
    for written in (given, getattr(given, "scores", None), getattr(given, "contrasts", None)):
        if isinstance(written, list | tuple | np.ndarray):
            return len(written)
    return None


def level_codes(column: pd.Series, levels: tuple[Level, ...], name: str, rows: Array) -> Array:
    """Return each row's position in `levels`; only `rows` need to have one."""
    codes, distinct = pd.factorize(column)
    position = {level: at for at, level in enumerate(levels)}
    found = np.array([position.get(level, -1) for level in _as_levels(distinct)] + [-1])[codes]
    unseen = np.flatnonzero((found < 0) & (codes >= 0) & rows)
    if len(unseen):
        shown = ", ".join(map(repr, levels[:8])) + (", ..." if len(levels) > 8 else "")
        raise SegregError(
            f"{name!r} has the level {level_of(column.iloc[unseen[0]])!r}, which is not among the "
            f"model's levels ({shown}). Recode those rows, or set them to missing."
        )
    return found
