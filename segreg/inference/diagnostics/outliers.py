"""The few wild rows that decide a fit."""

import numpy as np

from segreg.formula.data.cleaning import is_all_nines
from segreg.inference.residuals import Residuals
from segreg.linalg import qr
from segreg.runtime.jit import Array

FEW = 0.05  # Of the rows.
FEWEST_ROWS = 10
WILD = 8.0  # Robust standard deviations,
SHARE_OF_RSS = 0.25  # if such rows hold this much of the squared error.
APART = (1.0, 8.0)  # A gap, in ranges of the other rows: enough with a misfit, and without one.
MISFIT = 5.0  # Standard errors of prediction, from the other rows.


def wild_rows(rows: Residuals) -> Array:
    """Return the few rows that decide the fit, the worst first."""
    if len(rows.design) < FEWEST_ROWS:
        return np.zeros(0, int)
    model = rows.model
    residuals = rows.whitened if model.loss.has_link else rows.weighted
    size = np.abs(residuals - np.median(residuals[:: len(residuals) // 100_000 + 1]))
    wild = np.zeros(len(size), bool) if model.loss.resists_outliers else _far_from_fit(rows, size)
    if model.loss.known_dispersion:
        wild &= size > WILD
    # Otherwise the response may be skewed, and the test of misfit does not hold.
    squares, apart = model.loss.is_quadratic, np.zeros(len(size))
    for column in rows.design.table.T[int(model.intercept) : None if squares else -1]:
        if _has_gap(column := column.copy()):
            apart = np.maximum(apart, _apart(column))
    suspect = apart > APART[0 if squares else 1]
    for piece in np.unique(rows.labels[suspect]):
        members = rows.members[piece]
        # If they are most of a piece, they are a short regime and not a slip.
        if 2 * suspect[members].sum() <= len(members):
            own = members[suspect[members]]
            wild[own] |= (apart[own] > APART[1]) | _misfit(rows, own, suspect, piece)
    found = np.flatnonzero(wild)
    return found[np.lexsort([-size[found], -apart[found]])]


def _far_from_fit(rows: Residuals, size: Array) -> Array:
    def spread(sizes: Array) -> float:  # A high quantile, since most residuals may be 0.
        return float(np.quantile(sizes, 1 - 2 * FEW, method="lower")) / 1.645

    # The worst rows bend the fit, and so make others look wild too.
    wild = size > max(WILD * spread(size), size.max() / 10)
    for piece in np.unique(rows.labels[wild]):
        members = rows.members[piece]
        if len(members) >= 2 * FEWEST_ROWS:  # A noisy piece is judged by its own noise.
            wild[members] &= size[members] > WILD * spread(size[members])
        own = members[wild[members]]
        if len(own) > 1 and rows.model.is_plain:  # Some may fit well once the others are out.
            wild[own] = _misfit(rows, own, wild, piece) | (size[own] == size[own].max())
    enough = size[wild] @ size[wild] > SHARE_OF_RSS * (size @ size)
    return wild & bool(enough and len(np.unique(rows.design.table[:, -1])) > 2)


def _has_gap(column: Array) -> bool:
    """Tell whether `_apart` might find one, without sorting a long column."""
    sample = np.sort(column[:: len(column) // 2000 + 1])
    low, high = sample[[len(sample) // 10, -1 - len(sample) // 10]]
    margin = APART[0] * (high - low) / 2
    above = np.r_[high, np.sort(column[column > high + margin])]
    below = column[column < low - margin]
    tails = above, np.r_[np.sort(below), low]
    return len(column) < 2000 or any(np.diff(tail).max(initial=0) > 2 * margin for tail in tails)


def _apart(column: Array) -> Array:
    """Measure, for the few rows beyond a gap at either end, that gap in ranges of the others."""
    result, few = np.zeros(len(column)), max(int(FEW * len(column)), 1)
    ordered = np.sort(column)
    for sign, values in ((1, ordered), (-1, -ordered[::-1])):
        inner, outer = values[-few - 1 : -1], values[-few:]
        span = inner - values[few]
        # Beside a column that is nearly constant, as a rare dummy is, any value would be far.
        varied = np.searchsorted(values, inner, "right") - np.count_nonzero(
            values == values[len(values) // 2]
        )
        ratio = (outer - inner) / np.where((span > 0) & (varied >= few), span, np.inf)
        at = int(ratio.argmax())
        result[sign * column >= outer[at]] += ratio[at]
        if ratio[at] > APART[0] and is_all_nines(outer[at]):
            result[sign * column >= outer[at]] = np.inf
    return result


def _misfit(rows: Residuals, own: Array, suspect: Array, piece: int) -> Array:
    """Tell which suspects are at odds with their piece's other rows, or with all other rows."""
    design, shift, found = rows.design, rows.model.sums.shift, np.zeros(len(own), bool)
    members = rows.members[piece]
    others = members[~suspect[members]]
    if len(others) < 10 * design.table.shape[1]:  # The piece may owe its existence to them.
        others = np.flatnonzero(~suspect)
    full = qr.factor_some(design.table, others.astype(np.int32), shift, design.weights)[0]
    kept, factor = qr.drop_aliased(full, qr.alias_limits(full, shift, rows.model.intercept))
    if len(others) > len(kept) + 2:
        table = (design.table[own] - shift) * design.root_weights()[own, None]
        x = table[:, kept] @ qr.invert(factor[:-1, :-1])
        variance = factor[-1, -1] ** 2 / (len(others) - len(kept)) * (1 + (x**2).sum(axis=1))
        found = (table[:, -1] - x @ factor[:-1, -1]) ** 2 > MISFIT**2 * variance
    return found
