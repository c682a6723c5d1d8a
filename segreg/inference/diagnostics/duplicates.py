"""Rows that are copies of earlier ones."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from segreg.inference.residuals import Residuals
from segreg.runtime.jit import Array

DUPLICATE_PVALUE = 1e-3


def duplicate_rows(rows: Residuals) -> Array:
    """Return the rows that repeat an earlier one, unless chance would give as many.

    Rows with the same terms and place can share a rounded response by chance. How often is seen
    in rows that have nearly the same fitted value, but differ otherwise.
    """
    design, y = rows.design, rows.design.table[:, -1]
    if np.diff(np.sort(y)).all():
        return np.zeros(0, int)
    columns = [*design.table[:, :-1].T, *design.coordinates]
    places = [part for location in design.locations.values() for part in location]
    for extra in (design.groups, design.periods, design.offset, *places):
        if extra is not None:
            columns += list(np.atleast_2d(extra))
    cell = _codes(columns)
    _, first, copies = np.unique(_codes([cell, y]), return_index=True, return_counts=True)
    sizes = np.bincount(cell)
    pairs, same = sizes @ (sizes - 1) // 2, copies @ (copies - 1) // 2
    if not same:
        return np.zeros(0, int)
    one_each = np.unique(cell, return_index=True)[1]
    order = one_each[np.lexsort([cell[one_each], rows.fitted[one_each]])]
    chance = (np.count_nonzero(np.diff(y[order]) == 0) + 1) / (len(order) + 1)
    # With few cells that estimate is poor, and the share of each value is a safer one.
    shares = np.unique(y, return_counts=True)[1] / len(y)
    # If rows that could differ never do, the pieces may have been drawn around the copies.
    chance = np.max([chance * (same < pairs), shares @ shares])
    if same < 1.5 * chance * pairs or bdtrc(same - 1, pairs, chance) > DUPLICATE_PVALUE:
        return np.zeros(0, int)
    return np.setdiff1d(np.arange(len(y)), first)


def _codes(columns: list[Array]) -> Array:
    """Give equal rows one code."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    return pd.factorize(hashes, sort=True)[0]
