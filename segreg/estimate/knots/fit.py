"""A design as lines that meet, under the model's own loss and errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.field.precision import Precision
from segreg.estimate.knots.hinges import NONE, Lines, hinge_columns
from segreg.estimate.losses.squares import SQUARES, Loss
from segreg.estimate.problem import Problem
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import sort_rows
from segreg.runtime.jit import Array

EXAMPLE = "as in 'y ~ x + shared(w) | seg(x)'"


class Bends(NamedTuple):
    """A fit at some knots."""

    knots: Array
    misfit: float
    noise: float
    eta: Array
    lines: Lines
    """The least squares that mimics the model here."""


def line_column(design: Design, encoder: Encoder) -> tuple[int, float]:
    """Find the term that is the coordinate, and its change over one unit of that."""
    own, t = np.flatnonzero(encoder.varying), design.coordinates[0]
    if len(encoder.coordinates) > 1 or encoder.coordinates[0].levels:
        raise SegregError(f"continuous=True needs one coordinate, of numbers or dates, {EXAMPLE}.")
    if not encoder.intercept or 0 in encoder.shared:
        raise SegregError(f"continuous=True needs an intercept that is not shared, {EXAMPLE}.")
    low, high = t.argmin(), t.argmax()
    if low == high:
        raise SegregError("continuous=True needs a coordinate with more than one value.")
    for column in own[1:]:
        x = design.table[:, column]
        slope = float((x[high] - x[low]) / (t[high] - t[low]))
        rounding = 1e-9 * np.ptp(x) + 1e-14 * np.abs(x).max()
        if slope and np.abs(x - x[low] - slope * (t - t[low])).max() <= rounding:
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


class Bent:
    """Its rows are in `order`, along the coordinate."""

    def __init__(
        self,
        design: Design,
        encoder: Encoder,
        loss: Loss,
        min_size: int,
        order: Array | None = None,
    ) -> None:
        self.column, self.slope = line_column(design, encoder)
        self.unsorted, self.min_size = Problem.of(design, encoder, loss), min_size
        self.order = sort_rows([self.unsorted.y, design.coordinates[0]]) if order is None else order
        self.problem, self.positions = (
            self.unsorted.take(self.order),
            design.coordinates[0, self.order],
        )
        self.t = self.knots_at(self.positions)
        self._plain: Lines | None = None

    def knots_at(self, positions: Array) -> Array:
        """Take positions in the user's units to the scale of t."""
        return (positions - self.positions[0]) / (self.positions[-1] - self.positions[0])

    def partition(self, knots: Array) -> Partition:
        """Return the pieces in the user's units, with every row on the same side."""
        above = np.searchsorted(self.t, knots)
        low, high = self.positions[above - 1], self.positions[above]
        share = (self.t[above] - knots) / (self.t[above] - self.t[above - 1])
        positions = (high - share * (high - low)).clip(np.nextafter(low, np.inf), high)
        cuts = [
            (0, at, ~k, k + 1 if k + 1 < len(knots) else ~(k + 1)) for k, at in enumerate(positions)
        ]
        margin = np.minimum(positions - low, high - positions)
        return replace(
            Partition.from_cuts(1, cuts), gap=np.c_[positions - margin, positions + margin]
        )

    def at(
        self, knots: Array, field: Precision | None, near: Bends | None = None, steps: Array = NONE
    ) -> Bends:
        """Fit at some knots, from a fit `near` them if there is one."""
        problem, loss = self.problem, self.problem.loss
        degrees = len(self.t) - problem.x.shape[1] - 2 * len(knots)
        if loss is SQUARES:
            if self._plain is None or self._plain.field is not field:
                roots = np.sqrt(problem.weights)
                self._plain = Lines(self.t, problem.x, problem.y, roots, self.min_size, field)
            rss = self._plain.fit(knots, steps).rss
            return Bends(
                knots, rss, max(rss / max(degrees, 1), problem.least_variance), NONE, self._plain
            )
        x, one = (
            np.c_[problem.x, hinge_columns(self.t, knots, steps)],
            np.zeros(len(self.t), np.int32),
        )
        wide, starts = replace(problem, x=x, own=x.shape[1]), []
        if near is not None:
            start = wide.solve(one, 1, near.eta - problem.offset, near.lines.roots**2)[0]
            starts = [start, np.c_[problem.pooled, 0 * start[:, problem.x.shape[1] :]]]
        found = wide.fit(one, 1, starts, 1e-5 * near.noise if near else problem.least_variance)
        eta = wide.eta(found.coefficients, one)
        residuals, weights = loss.reweighted(problem.y, eta, problem.weights)
        noise = max(
            loss.dispersion(problem.y, eta, problem.weights, degrees), problem.least_variance
        )
        lines = Lines(
            self.t, problem.x, eta - problem.offset + residuals, np.sqrt(weights), self.min_size
        )
        return Bends(knots, float(found.costs[0]), noise, eta, lines)
