"""A model fitted as lines that meet."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.irls import fit_afresh, fit_rows, start_at
from segreg.estimate.knots.hinges import NONE, HingeModel, hinge_columns
from segreg.estimate.layout import UNMEASURED, Fit
from segreg.estimate.problem import Problem
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.linalg import qr
from segreg.runtime.jit import Array

EXAMPLE = "as in 'y ~ x + shared(w) | seg(x)'"
TOLERANCE = 1e-5  # In deviance.


def rate_along(x: Array, t: Array) -> float:
    """Return the change in x over one unit of t if it is a straight line, and otherwise 0."""
    low, high = t.argmin(), t.argmax()
    slope = float((x[high] - x[low]) / ((t[high] - t[low]) or np.inf))
    rounding = 1e-9 * np.ptp(x) + 1e-14 * np.abs(x).max()
    return slope if np.abs(x - x[low] - slope * (t - t[low])).max() <= rounding else 0.0


def line_column(design: Design, encoder: Encoder) -> tuple[int, float]:
    """Find the term that is the coordinate, and its change over one unit of that."""
    own, t = np.flatnonzero(encoder.varying), design.coordinates[0]
    if len(encoder.coordinates) > 1 or encoder.coordinates[0].levels:
        raise SegregError(f"continuous=True needs one coordinate, of numbers or dates, {EXAMPLE}.")
    if not encoder.intercept or 0 in encoder.shared:
        raise SegregError(f"continuous=True needs an intercept that is not shared, {EXAMPLE}.")
    if not np.ptp(t):
        raise SegregError("continuous=True needs a coordinate with more than one value.")
    for column in own[1:]:
        if slope := rate_along(design.table[:, column], t):
            if others := [encoder.terms[j] for j in own[1:] if j != column]:
                raise SegregError(
                    f"With continuous=True only the coordinate's slope may vary, but {others[0]} "
                    f"would too. Put the other terms in shared(...), {EXAMPLE}."
                )
            return int(column), slope
    raise SegregError(
        f"continuous=True needs the coordinate {encoder.coordinates[0].name} among the terms that "
        f"vary, {EXAMPLE}."
    )


class Bends(NamedTuple):
    """Where lines meet, in the values of their term."""

    column: int
    knots: Array
    flat: str | None

    @classmethod
    def of(cls, positions: Array, design: Design, encoder: Encoder, flat: str | None) -> "Bends":
        """Take the bends' positions along the coordinate."""
        (column, slope), t = line_column(design, encoder), design.coordinates[0]
        knots = design.table[t.argmin(), column] + slope * (np.sort(positions) - t.min())
        return cls(column, knots, flat)


def without_line(design: Design, encoder: Encoder) -> Design:
    """Return the rows with 0 for the coordinate's term, so that only hinges give a slope."""
    table = design.table.copy()
    table[:, line_column(design, encoder)[0]] = 0.0
    return replace(design, table=table)


@dataclass(frozen=True, eq=False)
class KnotFit(Fit):
    """Its problem has one piece. The columns are the line's, the shared terms, then the hinges."""

    t: Array
    """The coordinate, sorted, from 0 to 1."""
    min_size: int
    flat: str | None
    terms: int
    """The columns that come before the hinges."""
    knots: Array
    known_model: HingeModel | None = None
    """Under least squares, all fits of one problem share their `model`."""

    @classmethod
    def straight(cls, problem: Problem, t: Array, min_size: int, flat: str | None) -> "KnotFit":
        """Fit one line."""
        solution = fit_afresh(problem.with_columns(problem.x), np.zeros(len(t), np.int32), 1)
        terms = problem.x.shape[1]
        return cls(solution, UNMEASURED, solution, t, min_size, flat, terms, NONE).rescaled()

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.knots) + 1

    @property
    def degrees(self) -> int:
        """The rows less all parameters, with one for each knot's place."""
        return self.problem.degrees(len(self.knots))

    @cached_property
    def model(self) -> HingeModel:
        """The least squares that mimics the model here."""
        return self.known_model or self.mimic(self.solution.residuals, self.solution.errors.weights)

    def mimic(self, residuals: Array, weights: Array) -> HingeModel:
        """Return least squares on some working residuals and weights."""
        problem = self.problem
        y = self.solution.eta - problem.offset + residuals
        errors = problem.errors.reweighted(weights)
        return HingeModel(self.t, problem.x[:, : self.terms], y, errors, self.min_size, self.flat)

    def refitted(self, problem: Problem) -> "KnotFit":
        """Return the fit at the same knots, with another loss or other errors."""
        return replace(self._fit(problem), known_model=None)

    def with_knots(self, knots: Array, steps: Array = NONE) -> "KnotFit":
        """Fit at other knots. `steps` are those of `hinge_columns`."""
        problem, hinges = self.problem, hinge_columns(self.t, knots, steps, self.flat)
        # Neighbouring hinges are so alike that their cross products would lose the difference.
        basis = qr.orthonormal(hinges, np.linalg.norm(hinges, axis=0))[0]
        basis *= np.sqrt(len(basis) / problem.weights.mean())
        fit = self._fit(problem.with_columns(np.hstack([problem.x[:, : self.terms], basis])))
        known = self.model if problem.loss.is_quadratic else None
        return replace(fit, knots=knots, known_model=known)

    def _fit(self, problem: Problem) -> "KnotFit":
        """Fit a problem from the nearest thing that it has to this fit."""
        old, starts = self.solution, []
        if not problem.loss.is_quadratic:
            starts.append(start_at(problem, old.labels, 1, old.eta, old.errors.weights))
        return replace(self, solution=fit_rows(problem, old.labels, 1, starts, TOLERANCE))
