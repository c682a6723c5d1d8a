"""The summary's notes that need the rows. They are saved as text."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from segreg.core import qr
from segreg.core.jit import Array
from segreg.formula.columns import is_all_nines
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.syntax import Expression, quoted
from segreg.formula.terms import factor_names
from segreg.inference.cut_intervals import held_pieces
from segreg.inference.independence import row_order_warnings
from segreg.inference.model import Model
from segreg.inference.residuals import Residuals
from segreg.model.irls import Solution, fit_afresh
from segreg.model.problem import Problem
from segreg.selection.result import sampled
from segreg.selection.weights import CLIP, LEVEL, WEIGHTS, clearest

MOST_TERMS = 3  # In one rival.
FEWEST_VALUES = 8  # Of a term that may be curved, or a coordinate along which a slope may change.
ENOUGH_ROWS = 2000  # To tell that a term follows a coordinate.
CHANCE_GAIN = 8.0  # In deviance: what placing a further cut gains on noise alone.


def simpler_cause(rows: Residuals, searched: Design) -> str | None:
    """Return a note if one piece with a spline or an interaction fits as well as the pieces."""
    model, encoder = rows.model, rows.model.encoder
    pieces, correlation = model.partition.n_regimes, rows.working_fit.errors.correlation
    design = rows.design
    if pieces == 1 or model.options.given or model.continuous or not any(_terms(design, encoder)):
        return None
    if correlation is None:
        design = model.call.adjustments.weights.applied(searched.numbers_only())
        design = sampled(design, pieces * len(encoder.terms))
    problem = Problem.under(design, encoder, model.loss, correlation)
    fitted = fit_afresh(problem, model.partition.locate_regimes(design.coordinates), pieces)
    if fitted.is_exact:
        return None
    contest, said = Contest(fitted), f"fits as well as these {pieces:,} {model.noun}s"
    curves = contest.best_of(dict(_curves(design, encoder)), {})
    if curves and contest.is_won_by(curves):
        splines = " + ".join(f"bs({name}, df=4)" for name in curves)
        return (
            f"One piece with {splines} in place of {' + '.join(curves)} {said}, which may only "
            "follow that curve."
        )
    trends = dict(_trends(design, encoder))
    products = {
        f"{name}:{axis}": design.table[:, columns] * trend
        for name, columns, _ in _terms(design, encoder)
        for axis, trend in trends.items()
    }
    # A trend along a coordinate is what was asked for, and must not pass for a changing slope.
    if slopes := contest.best_of(products, trends):
        needed = {
            axis: trends[axis] for axis in trends if any(n.endswith(f":{axis}") for n in slopes)
        }
        for rival in (slopes, needed | slopes):
            if contest.is_won_by(rival) and not contest.is_won_by(trends):
                return (
                    f"One piece with {' + '.join(rival)} added {said}, which may only follow a "
                    "slope that changes gradually."
                )
    return None


@dataclass(frozen=True, eq=False)
class Contest:
    """Some fitted pieces, against one piece with further columns."""

    pieces: Solution

    @cached_property
    def _variance(self) -> float:
        return self.pieces.dispersion(max(self.pieces.degrees, 1))

    def _one_piece(self, added: dict[str, Array]) -> Solution:
        problem = self.pieces.problem
        x = np.hstack([problem.x, *added.values()])
        x = qr.orthonormal(x, np.linalg.norm(x, axis=0))[0] * np.sqrt(len(x))
        return fit_afresh(problem.with_columns(x), np.zeros(len(x), np.int32), 1)

    def best_of(self, candidates: dict[str, Array], given: dict[str, Array]) -> dict[str, Array]:
        """Add to some `given` columns those that earn their place by BIC, by forward selection."""
        chosen: dict[str, Array] = {}
        while len(chosen) < min(MOST_TERMS, len(candidates)):
            fit = self._one_piece(given | chosen)
            whitened = fit.errors.whiten(fit.problem.x)
            basis, gains = qr.orthonormal(whitened, np.linalg.norm(whitened, axis=0))[0], {}
            for name, columns in candidates.items():
                new = fit.errors.whiten(columns)
                own = qr.orthonormal(new - basis @ (basis.T @ new), np.linalg.norm(new, axis=0))[0]
                gain = np.sum((fit.whitened @ own) ** 2) * fit.errors.volume / self._variance
                gains[name] = gain - own.shape[1] * np.log(len(own))
            if not gains[best := max(gains, key=gains.__getitem__)] > 1e-6:
                break
            chosen[best] = candidates[best]
        return chosen

    def is_won_by(self, added: dict[str, Array]) -> bool:
        """Compare the deviances, less what coefficients and the places of cuts gain by chance."""
        rival, pieces = self._one_piece(added), self.pieces
        loss = pieces.problem.loss  # At one scale, if it has any.
        misfit = rival.misfit
        if not loss.is_quadratic:
            misfit = loss.deviances(pieces.problem.y, rival.eta, pieces.problem.weights).sum()
        chance = pieces.normal.rank - rival.normal.rank + CHANCE_GAIN * (pieces.pieces - 2)
        return bool((misfit - pieces.misfit) / self._variance < chance)


def _written(expression: Expression) -> str:
    return quoted(expression.column) if expression.column else expression.name


def _terms(design: Design, encoder: Encoder) -> Iterator[tuple[str, Array, bool]]:
    """Yield each main effect that is no coordinate, its columns, and whether it is a number."""
    parsed = encoder.parsed
    taken = {name for own in parsed.coordinates for name in own.columns.values()}
    factors = {factor.name: factor for factor in parsed.factors}
    for place, term in enumerate(parsed.terms):
        names, columns = factor_names(term), np.flatnonzero(np.equal(encoder.sources, place))
        if (
            len(names) == 1
            and len(columns)
            and taken.isdisjoint(factors[names[0]].columns.values())
        ):
            is_number = len(columns) == 1 and names[0] not in encoder.levels
            if not (is_number and _follows_a_coordinate(design, columns[0])):
                yield _written(factors[names[0]]), columns, is_number


def _follows_a_coordinate(design: Design, column: int) -> bool:
    """Tell whether a column only rises or falls with a coordinate, as its logarithm does."""
    some = slice(None, None, len(design) // ENOUGH_ROWS + 1)
    x = design.table[some, column]
    steps = (np.diff(x[axis[some].argsort()]) for axis in design.coordinates)
    return any((step >= 0).all() or (step <= 0).all() for step in steps)


def _curves(design: Design, encoder: Encoder) -> Iterator[tuple[str, Array]]:
    """Yield what a cubic spline with a knot at the median adds to each term that is a number."""
    for name, columns, is_number in _terms(design, encoder):
        x = design.table[:, columns[0]]
        if is_number and len(np.unique(x)) >= FEWEST_VALUES:
            x = (x - np.median(x)) / x.std()
            yield name, np.column_stack([x**2, x**3, x.clip(0) ** 3])


def _trends(design: Design, encoder: Encoder) -> Iterator[tuple[str, Array]]:
    """Yield each coordinate of many numbers or dates, as a column."""
    axes = zip(encoder.parsed.coordinates, encoder.coordinates, design.coordinates, strict=False)
    for expression, coordinate, values in () if encoder.reference else axes:
        if not coordinate.levels and len(np.unique(values)) >= FEWEST_VALUES:
            yield _written(expression), values[:, None] + coordinate.origin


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
    places = [
        part
        for location in design.locations.values()
        for part in (location.positions, location.units)
    ]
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


FEW = 0.05  # Of the rows.
FEWEST_ROWS = 10
WILD = 8.0  # In robust standard deviations: a wild residual.
SHARE_OF_RSS = 0.25  # Wild rows decide a fit if they hold this much of the squared error.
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
    """Tell whether `_apart` might find a gap, without sorting a long column."""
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


MOST_NAMED = 5
OVERDISPERSED = 1.2  # Pearson's statistic over its degrees of freedom.
CLEAR = 3.3  # The standard errors by which an overdispersed ratio exceeds 1.


def cautions(rows: Residuals, searched: Design, exact: bool) -> tuple[str, ...]:
    """Return what a user must know before trusting the pieces; for clean data, nothing."""
    model, every = rows.model, rows
    if model.call.search_rows is not None:
        every = Residuals.of(model, rows.design.followed_by(searched))
    notes = [
        _minimum(rows, searched),
        _wrong_family(rows),
        _on_boundary(rows),
        _no_scale(rows, exact),
        _unreviewed(rows),
        simpler_cause(rows, searched),
    ]
    notes += [
        *model.encoder.cautions,
        *row_order_warnings(searched, model.encoder, model.covariance),
    ]
    wild = np.zeros(0, int) if exact else wild_rows(every)
    if len(wild):
        note = (
            f"{_rows(every.design, wild)} far from all others, and may decide the pieces and their "
            "coefficients. Look for a missing-value code such as -999 and set it to NaN, or "
            "transform a skewed column."
        )
        if model.loss.resists_outliers:
            note += " Huber's loss does not resist those in the terms."
        elif model.options.could_resist_outliers:
            note += ' If the fault is in the response, loss="huber" resists it.'
        notes.append(note)
    elif rows.is_sample and model.sigma**2 > 1.5 * np.mean(rows.weighted**2) and not exact:
        notes.append(
            "A few rows outside the sample are far from the fit, and may decide the pieces. "
            "Find them with resid.abs().nlargest(5).compute()."
        )
    notes.append(_set_aside(model, searched, every.design.index[wild]))
    if len(copies := duplicate_rows(every)):
        notes.append(
            f"{_rows(every.design, copies)} exactly the same as an earlier row, in all that the "
            "fit uses. Duplicates count as new evidence. Use drop_duplicates()."
        )
    return tuple(filter(None, notes))


def listed(items: list[str]) -> str:
    """Write the first few of some items, and count the others."""
    named = ", ".join(items[:MOST_NAMED])
    return named if len(items) <= MOST_NAMED else f"{named} and {len(items) - MOST_NAMED:,} more"


def pieces_named(pieces: list[int], noun: str = "piece") -> str:
    """Write `piece 2` or `pieces 2, 5`."""
    noun = f"{noun}s" if len(pieces) > 1 else noun
    return f"{noun} {listed(list(map(str, pieces)))}"


def _rows(design: Design, which: Array) -> str:
    labels = [str(label)[:40] for label in design.index[which[:MOST_NAMED]]]
    named = listed(labels + [""] * (len(which) - len(labels)))
    return f"Row {named} is" if len(which) == 1 else f"Rows {named} are"


def _set_aside(model: Model, searched: Design, named: pd.Index) -> str | None:
    """Say which rows the search did without, beside any that have been `named` as wild."""
    rows = np.array(model.call.adjustments.weights.set_aside, int)
    if not len(rows):
        return None
    others = rows[~searched.index[rows].isin(named)]
    if not len(others):
        return "The search set such rows aside, but the coefficients use all rows."
    return (
        f"{_rows(searched, others)} outlying, and had no say in the pieces. The coefficients use "
        "all rows."
    )


def _unreviewed(rows: Residuals) -> str | None:
    """Warn if merging, which cannot allow for clusters or wrong weights, has met them."""
    model = rows.model
    if model.partition.n_pieces == 1 or model.options.search.method != "merge":
        return None
    harm = 'so pieces may be spurious. Use method="refine".'
    if model.covariance.allows_dependence:
        return f"Merging takes the rows as independent, whatever cov_type says, {harm}"
    if rows.design.weights is None:
        return None
    squares = rows.weighted**2
    if clearest(squares.clip(max=CLIP**2 * squares.mean()), {WEIGHTS: rows.design.weights}, LEVEL):
        return (
            f"The variance is not inverse to the weights. Merging does not allow for that, {harm}"
        )
    return None


def _on_boundary(rows: Residuals) -> str | None:
    model = rows.model
    at_limit = model.distribution.on_boundary(rows.at_fit[1], model.statistics.typical)
    if not at_limit.any():
        return None
    link = "logit" if model.encoder.family and model.encoder.family.limits[1] == 1 else "log"
    named = pieces_named(np.unique(rows.labels[at_limit]).tolist(), model.noun)
    return (
        f"In {named}, some fitted means are at a limit of their range. The estimates hold, but "
        f"their standard errors are only rough. A {link} link has no such boundary."
    )


def _no_scale(rows: Residuals, exact: bool) -> str | None:
    """Warn if ties have made Huber's scale vanish, or have had to be left out of it."""
    model = rows.model
    if exact or not model.loss.resists_outliers:
        return None
    largest = np.array([np.abs(rows.weighted[own]).max() for own in rows.members])
    vanished = np.flatnonzero(
        (np.sqrt(model.fits.variance) < 1e-6 * largest) & (largest > 1e-9 * largest.max())
    )
    if not len(vanished):
        y = [rows.design.table[own, -1] for own in rows.members]
        shares = np.array([np.unique(v, return_counts=True)[1].max() / len(v) for v in y])
        if not len(tied := np.flatnonzero((shares >= 0.5) & (shares < 1) & (model.sums.nobs > 9))):
            return None
        return (
            f"In {pieces_named(tied.tolist(), model.noun)}, over half of the responses are equal, "
            "so the robust scale comes from the others. If those are codes such as -999, set them "
            "to NaN."
        )
    return (
        f"In {pieces_named(vanished.tolist(), model.noun)}, nearly all responses are fitted "
        "exactly, so the robust scale is 0 and the standard errors mean nothing. If the other rows "
        "are not outliers, leave out loss=."
    )


def _wrong_family(rows: Residuals) -> str | None:
    """Warn if the response is 0 or 1 with no family, or varies too much for its family."""
    model, y, w = rows.model, rows.design.table[:, -1], rows.design.root_weights() ** 2
    family, ratio = model.encoder.family, model.rss / max(model.df_resid, 1)
    if family is None:
        binary = y.min() == 0 and y.max() == 1 and not (y % 1).any() and model.rss > 1e-20 * len(y)
        if not binary:
            return None
        return (
            'The response is 0 or 1, so fitted values may leave that range. Try family="binomial".'
        )
    has_nugget = model.field and model.field.theta.nugget
    if ratio < OVERDISPERSED or has_nugget or not model.loss.can_be_overdispersed(y, w):
        return None
    # For small means, Pearson's statistic varies far more than a chi-squared one does.
    spread = np.sqrt(np.sum(2 + 1 / (w * family.distribution.variance(rows.fitted)).clip(1e-2)))
    if model.rss - model.df_resid < CLEAR * spread or model.covariance.kind != "nonrobust":
        return None
    cause = f"The response varies {ratio:.1f} times as much as a {family.name} one (overdispersion)"
    remedy = 'Use family="negativebinomial".'
    if structure := model.options.correlation:
        remedy = f'Use correlation="{structure.formula} + nugget".'
    elif family.name == "binomial":
        remedy = "" if model.covariance.is_default else "Leave out cov_type."
    which = "prediction limits" if model.call.error_adjustments.uneven else "errors and limits"
    return f"{cause}, which the {which} ignore. {remedy}".rstrip()


def _minimum(rows: Residuals, searched: Design) -> str | None:
    """Warn if `min_size` rules out every cut, or holds one in place."""
    model, search = rows.model, rows.model.options.search
    if not search.min_size or 1 in (search.max_pieces, search.n_pieces):
        return None
    if model.options.given or model.partition.has_ties:
        return None
    size, least = search.min_size, int(model.own_pooled.rank[0]) + 1
    least = 1 if model.continuous else least
    remedy = "Lower it" if size > least else "Use fewer terms"
    total = model.call.search_rows or model.nobs
    if model.partition.n_pieces == 1:
        at = int(np.ceil(size * len(searched) / total))
        if 2 * at <= len(searched):
            ends = np.partition(searched.coordinates, [at - 1, -at], axis=1)[:, [at - 1, -at]]
            if (ends[:, 0] < ends[:, 1]).any():
                return None
        if not np.ptp(searched.coordinates, axis=1).any():
            return "All rows have the same coordinates, so there is nowhere to cut."
        return f"min_size={size} rules out every cut of these {total:,} rows. {remedy}."
    nobs = model.sums.nobs
    if model.call.search_rows is not None:
        nobs = np.bincount(model.partition.locate(searched.coordinates))
    held = np.flatnonzero(nobs <= size).tolist()
    if size > least and not rows.is_sample and model.is_plain:
        held = held_pieces(model.partition, searched, size)
    if not held or size == 1 or not model.rss > 1e-20 * model.statistics.null:
        return None
    pieces = pieces_named(held)
    return f"min_size={size} holds a cut of {pieces} in place. {remedy} to see where it would go."
