"""Solve for the effects of any number of levels.

The largest factor whose levels the errors do not tie together is eliminated exactly. What is left
for the other levels is a small dense system or, if they are many, goes to conjugate gradients.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from segreg.errors import SegregError
from segreg.estimate.effects.levels import Levels
from segreg.estimate.errors.base import BaseErrors
from segreg.linalg.gram import PieceRows, inverse_root
from segreg.linalg.sparse import dense_if_cheaper, scale_rows, to_dense
from segreg.runtime.jit import Array

DENSE_LEVELS = 3000
RIDGE = 1e-13  # Lets conjugate gradients end on a singular system whose totals are rounding error.
MOST_ROOT_NUMBERS = 50_000_000


class Absorber:
    """With D the levels' dummies and Q the matrix of the `errors`, this inverts D'QD.

    That inverse is `diag(inverse_diagonal) + root @ root.T`.
    """

    def __init__(self, levels: Levels, errors: BaseErrors) -> None:
        self.levels, self.errors = levels, errors
        dummies = errors.factors(levels.matrix)
        self._left = scale_rows(dummies, errors.factor_weights).T.tocsr()
        products = self._left @ dummies
        self.diagonal = products.diagonal()
        self.first = _untied_factor(levels, products, errors.are_independent)
        """The factor that is eliminated, if any can be."""
        eliminated = levels.present & (levels.factor == self.first)
        self.inverse_diagonal = np.zeros(levels.size)
        self.inverse_diagonal[eliminated] = 1 / self.diagonal[eliminated]
        self._others = np.flatnonzero(levels.present & ~eliminated)
        self._eliminated = eliminated
        self._others_root: Array | None = np.zeros((0, 0))
        self.log_determinant = float(np.log(self.diagonal[eliminated]).sum())
        if len(self._others):
            self._factor_others(products)

    def _factor_others(self, products: sparse.csr_array) -> None:
        self._cross = dense_if_cheaper(products[:, self._others])
        self._shares = scale_rows(self._cross, self.inverse_diagonal)
        if len(self._others) <= DENSE_LEVELS:
            left = to_dense(self._cross[self._others]) - to_dense(self._cross.T @ self._shares)
            root, kept, volume = inverse_root(left[None], self.diagonal[None, self._others])
            self._others_root = root[0][:, kept[0]]
            self.log_determinant += volume
        elif self.errors.are_independent:
            self._others_root = None
        else:
            raise SegregError(
                f"The correlation ties {len(self._others):,} absorbed levels together, and the "
                f"limit is {DENSE_LEVELS:,}. Absorb fewer, or keep the field within the largest "
                'factor, as in correlation="field(year, by=unit)".'
            )

    @cached_property
    def rank(self) -> int:
        """The number of effects that can be told apart; an upper bound for three large factors."""
        if self._others_root is not None:
            return int(self._eliminated.sum() + self._others_root.shape[1])
        from scipy.sparse.csgraph import connected_components  # Slow to import.

        rank, factors = int(self.levels.present.sum()), self.levels.factor[self._others]
        for factor in np.unique(factors):
            links = sparse.csr_array(self._cross[self._eliminated][:, factors == factor])
            rank -= connected_components(sparse.block_array([[None, links], [links.T, None]]))[0]
        return rank

    @property
    def kept(self) -> Array | None:
        """By level: it is one of `rank` that can be told apart. None if they are too many."""
        if self._others_root is None:
            return None
        kept = self._eliminated.copy()
        kept[self._others] = self._others_root.any(axis=1)
        return kept

    @cached_property
    def root(self) -> Array | None:
        """Levels by the effects that are not eliminated; None if that would be too large."""
        others = self._others_root
        if others is None or self.levels.size * others.shape[1] > MOST_ROOT_NUMBERS:
            return None
        if not len(self._others):
            return np.zeros((self.levels.size, 0))
        root = -(self._shares @ others)
        root[self._others] = others
        return root

    @property
    def orthogonal_variances(self) -> Array:
        """By level: its unscaled variance if no other level had to be estimated."""
        return 1 / np.where(self.levels.present, self.diagonal, np.inf)

    def totals(self, matrix: sparse.csr_array) -> Any:
        """Return D'Q times a matrix, sparse or dense."""
        return dense_if_cheaper(self._left @ self.errors.factors(matrix))

    def solve(self, totals: Array) -> Array:
        """Return the effects, by level, from the `totals` of a vector or of a dense matrix."""
        effects = scale_rows(totals, self.inverse_diagonal)
        if len(self._others):
            own = totals[self._others]
            others = self._solve_others(own - self._cross.T @ effects, own)
            effects -= self._shares @ others
            effects[self._others] = others
        return effects

    def explained(self, rows: PieceRows) -> Array:
        """Return the part of the joint design's cross products that the effects explain."""
        totals = self.totals(rows.joint())
        means = scale_rows(totals, self.inverse_diagonal)
        products = to_dense(totals.T @ means)
        if len(self._others):
            own = to_dense(totals[self._others])
            left = own - to_dense(self._cross.T @ means)
            products += left.T @ self._solve_others(left, own)
        return products

    def _solve_others(self, left: Array, totals: Array) -> Array:
        """Solve for what the eliminated factor has `left` of the other levels' `totals`."""
        if self._others_root is not None:
            return self._others_root @ (self._others_root.T @ left)
        if left.ndim == 2:
            solved = np.empty(left.shape)
            for column in range(left.shape[1]):
                solved[:, column] = self._solve_others(left[:, column], totals[:, column])
            return solved
        from scipy.sparse.linalg import LinearOperator, cg  # Slow to import.

        diagonal = self.diagonal[self._others]
        own = self._cross[self._others] + sparse.diags_array(RIDGE * diagonal)
        system = LinearOperator(
            own.shape, lambda v: own @ v - self._cross.T @ (self._shares @ v), dtype=float
        )
        scaling = sparse.diags_array(1 / diagonal)
        floor = 1e-13 * np.linalg.norm(totals)
        solved, failed = cg(system, left, rtol=1e-12, atol=floor, M=scaling)
        if failed:
            raise SegregError(
                "The absorbed factors are too weakly linked to be told apart. Absorb fewer."
            )
        return solved


def _untied_factor(levels: Levels, products: sparse.csr_array, independent: bool) -> int | None:
    """Find the largest factor whose own block of D'QD is diagonal."""
    counts = levels.counts.copy()
    if not independent:
        entries = products.tocoo()
        factor = levels.factor[entries.row]
        ties = (factor == levels.factor[entries.col]) & (entries.row != entries.col)
        counts[factor[ties & (entries.data != 0)]] = 0
    return int(counts.argmax()) if counts.any() else None
