"""A search's pieces, fitted again on all rows or on a sample, for their residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.irls import fit_afresh
from segreg.estimate.losses import loss_of
from segreg.estimate.problem import Problem
from segreg.estimate.selection import Selection
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.geometry.ranks import whole_groups
from segreg.runtime.jit import Array

SAMPLE_ROWS = 10_000  # With twice as many, whole groups of about so many rows are enough,
SAMPLE_GROUPS = 50  # if they are at least so many,
ROWS_PER_COEFFICIENT = 30  # and have so many rows for each coefficient.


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

    def sample(self, groups: Array) -> tuple[Array, Solution]:
        """Return the rows of enough whole groups, and their fit."""
        coefficients = self.selection.partition.n_pieces * len(self.selection.encoder.terms)
        wanted = max(SAMPLE_ROWS, ROWS_PER_COEFFICIENT * coefficients)
        if len(groups) <= 2 * wanted or self.selection.options.correlation:
            return np.arange(len(groups)), self.whole
        rows = whole_groups(groups, wanted, SAMPLE_GROUPS)
        return rows, self._fit(self.design.numbers_only().take(rows), self.labels[rows])

    def _fit(self, design: Design, labels: Array) -> Solution:
        selection, loss = self.selection, loss_of(self.selection.options)
        problem = Problem.under(design, selection.encoder, loss, selection.correlation)
        return fit_afresh(problem, labels, selection.partition.n_pieces)
