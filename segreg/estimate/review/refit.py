"""A search's pieces, fitted again on all rows or on a sample, for their residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segreg.estimate.assembly import Found
from segreg.estimate.irls import fit_afresh
from segreg.estimate.problem import Problem
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.ranks import whole_groups
from segreg.runtime.jit import Array

SAMPLE_ROWS = 10_000  # With twice as many, whole groups of about so many rows are enough,
SAMPLE_GROUPS = 50  # if they are at least so many,
ROWS_PER_COEFFICIENT = 30  # and have so many rows for each coefficient.


@dataclass(frozen=True, eq=False)
class Refit:
    """Lines need not meet here, which leaves their residuals much the same."""

    found: Found
    design: Design
    encoder: Encoder

    @cached_property
    def labels(self) -> Array:
        """Each row's piece."""
        return self.found.partition.locate(self.design.coordinates)

    @cached_property
    def whole(self) -> Solution:
        """The fit of all rows."""
        return self._fit(self.design, self.labels)

    def sample(self, groups: Array) -> tuple[Array, Solution]:
        """Return the rows of enough whole groups, and their fit."""
        coefficients = self.found.partition.n_pieces * len(self.encoder.terms)
        wanted = max(SAMPLE_ROWS, ROWS_PER_COEFFICIENT * coefficients)
        if len(groups) <= 2 * wanted or self.found.specification.correlation:
            return np.arange(len(groups)), self.whole
        rows = whole_groups(groups, wanted, SAMPLE_GROUPS)
        return rows, self._fit(self.design.numbers_only().take(rows), self.labels[rows])

    def _fit(self, design: Design, labels: Array) -> Solution:
        found = self.found
        correlation = found.searched.correlation if found.searched else None
        problem = Problem.under(design, self.encoder, found.specification.loss, correlation)
        return fit_afresh(problem, labels, found.partition.n_pieces)
