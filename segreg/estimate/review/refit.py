"""A search's pieces, fitted again on all rows or on a sample, for their residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.irls import fit_afresh
from segreg.estimate.losses import loss_of
from segreg.estimate.problem import Problem
from segreg.estimate.selection import Selection
from segreg.estimate.solution import Solution
from segreg.formula.data.columns import to_numbers
from segreg.formula.design import Design
from segreg.geometry.ranks import whole_groups
from segreg.runtime.jit import Array

SAMPLE_ROWS = 12_000  # With twice as many, about so many are enough,
SAMPLE_GROUPS = 50  # in at least so many whole groups,
ROWS_PER_COEFFICIENT = 10  # if they have so many for each coefficient;
ROWS_PER_SCORE = 30  # or so many, where scores are summed by group.


def sampled(design: Design, coefficients: int) -> Design:
    """Return all rows or, if they are many, enough of them to test a fit's residuals on.

    Those are whole absorbed units; or scattered rows, with slabs in which rows keep neighbours.
    """
    n, size = len(design), max(SAMPLE_ROWS, ROWS_PER_COEFFICIENT * coefficients)
    if n <= 2 * size:
        return design
    design, axes = design.numbers_only(), [*design.coordinates]
    if design.absorbed_units is not None:
        return design.take(whole_groups(design.absorbed_units, size, SAMPLE_GROUPS))
    axes += [] if design.dates is None else [to_numbers(design.dates)]
    rows, each = [np.random.default_rng(0).integers(n, size=size // 2)], size // 2 // len(axes)
    for values in axes:
        low, high = np.nanquantile(values[rows[0]], [0.5, 0.5 + each / n])
        slab = np.flatnonzero((low <= values) & (values <= high))
        rows.append(slab[:: len(slab) // (2 * each) + 1])
    return design.take(np.unique(np.concatenate(rows)))


@dataclass(frozen=True, eq=False)
class Refit:
    """Lines need not meet here, which leaves their residuals much the same."""

    selection: Selection
    design: Design

    @cached_property
    def labels(self) -> Array:
        """Each row's piece."""
        return self.selection.partition.locate(self.design.coordinates)

    @cached_property
    def whole(self) -> Solution:
        """The fit of all rows."""
        return self._fit(self.design, self.labels)

    @cached_property
    def tested(self) -> tuple[Design, Solution]:
        """Enough rows to test the residuals on, and their fit."""
        some = sampled(self.design, self._coefficients)
        if some is self.design:
            return some, self.whole
        return some, self._fit(some, self.selection.partition.locate(some.coordinates))

    def sample(self, groups: Array) -> tuple[Array, Solution]:
        """Return the rows of enough whole groups, and their fit."""
        wanted = max(SAMPLE_ROWS, ROWS_PER_SCORE * self._coefficients)
        if len(groups) <= 2 * wanted or self.selection.options.correlation:
            return np.arange(len(groups)), self.whole
        rows = whole_groups(groups, wanted, SAMPLE_GROUPS)
        return rows, self._fit(self.design.numbers_only().take(rows), self.labels[rows])

    @property
    def _coefficients(self) -> int:
        return self.selection.partition.n_pieces * len(self.selection.encoder.terms)

    def _fit(self, design: Design, labels: Array) -> Solution:
        selection, loss = self.selection, loss_of(self.selection.options)
        problem = Problem.under(design, selection.encoder, loss, selection.correlation)
        return fit_afresh(problem, labels, selection.partition.n_pieces)
