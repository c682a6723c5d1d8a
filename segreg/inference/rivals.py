"""Simpler causes of the pieces: a term that is curved, or a slope that changes gradually."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.core import qr
from segreg.core.jit import Array
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.syntax import Expression, quoted
from segreg.formula.terms import factor_names
from segreg.inference.residuals import Residuals
from segreg.model.irls import Solution, fit_afresh
from segreg.model.problem import Problem
from segreg.selection.result import sampled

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
