"""Errors from which absorbed effects are profiled out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.effects.levels import Levels
from segreg.estimate.errors.base import BLOCK_NUMBERS, running_projection
from segreg.estimate.errors.projected import Projected
from segreg.geometry.ranks import group
from segreg.linalg.gram import PieceRows
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks

SCAN_NUMBERS = 10_000_000  # Rows times effects times columns, for an exact scan.


@dataclass(frozen=True, eq=False)
class Profiled(Projected):
    """With B the matrix of the `base` errors and D the levels' dummies, Q is B - BD(D'BD)^-D'B."""

    absorbed: Levels
    known_rank: int | None = None
    """Other weights or another correlation do not change it, though rounding might."""

    @cached_property
    def absorber(self) -> Absorber:
        """The solver for the effects."""
        return Absorber(self.absorbed, self.base)

    @property
    def rank(self) -> int:
        """The number of effects that can be told apart."""
        return self.absorber.rank if self.known_rank is None else self.known_rank

    @property
    def levels(self) -> Levels:
        """Those of the absorbed effects."""
        return self.absorbed

    @cached_property
    def log_volume(self) -> float:
        """That of the contrasts which are free of the effects, as in REML."""
        effects = self.absorber.log_determinant - self.rank * np.log(self.weights.mean())
        return float(self.base.log_volume + effects)

    def diagonal(self) -> Array:
        """Return that of the base errors."""
        return self.base.diagonal()

    def reweighted(self, weights: Array) -> "Profiled":
        """Return the same errors with other weights."""
        if weights is self.weights:
            return self
        return replace(self, base=self.base.reweighted(weights), known_rank=self.rank)

    def take(self, rows: Array) -> "Profiled":
        """Return the errors of some rows."""
        return Profiled(self.base.take(rows), self.absorbed.take(rows))

    def effects_in(self, values: Array) -> Array:
        """Return, by row, the part of some values that the effects explain."""
        return self.absorbed.matrix @ self.effects_of(values)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """Return the running sums of Q times the values.

        On very many rows only one factor is taken out, which understates what a cut gains.
        """
        result = self.base.running(rows, values) - self._running_of_first(rows, values)
        root = self.absorber.root
        if root is None or not 0 < values.size * root.shape[1] <= SCAN_NUMBERS:
            return result
        before = np.zeros((root.shape[1], values.shape[1]))
        for part in blocks(len(rows), BLOCK_NUMBERS // 16 // root.shape[1] + 1):
            result[part] -= running_projection(self._times_root(rows[part]), values[part], before)
        return result

    def _running_of_first(self, rows: Array, values: Array) -> Array | float:
        """Return the part of the factor whose levels the base errors do not tie together."""
        if self.absorber.first is None:
            return 0.0
        codes, loadings = self.absorbed.codes[self.absorber.first, rows], self._row_sums[rows]
        order, start = group(codes, self.absorbed.size)
        parts = scale_rows(values, loadings)[order]
        sums = np.vstack([np.zeros(values.shape[1]), parts.cumsum(axis=0)])
        within = np.empty(values.shape)
        within[order] = sums[1:] - sums[start[codes[order]]] - parts / 2
        return scale_rows(within, loadings * self.absorber.inverse_diagonal[codes])

    @cached_property
    def _row_sums(self) -> Array:
        return self.base.times(np.ones(len(self.weights)))

    def _times_root(self, rows: Array) -> Array:
        """Return some rows of BD times the absorber's root."""
        if self.base.are_independent:
            effects = self.absorber.root[self.absorbed.codes[:, rows]].sum(axis=0)  # type: ignore[index]
            return scale_rows(effects, self.weights[rows])
        return self._all_times_root[rows]

    @cached_property
    def _all_times_root(self) -> Array:
        return self.base.times(self.absorbed.matrix @ self.absorber.root)

    @property
    def dummies(self) -> sparse.csr_array:
        return self.absorbed.matrix

    def totals(self, values: Any) -> Array:
        if sparse.issparse(values):
            return self.absorber.totals(values)
        return self.dummies.T @ self.base.times(values)

    def solve(self, totals: Array) -> Array:
        return self.absorber.solve(totals)

    def explained(self, rows: PieceRows) -> Array:
        return self.absorber.explained(rows)

    @property
    def has_exact_leverage(self) -> bool:
        """Whether the absorber has a root."""
        return self.absorber.root is not None

    def effects_leverage(self) -> Array:
        """Return each whitened row's leverage on the effects; an upper bound without a root."""
        absorber, dummies = self.absorber, self.absorbed.matrix
        squares = self.base.whiten(np.ones(len(self.weights))) ** 2
        if absorber.root is None:
            return np.minimum(squares * (dummies @ absorber.orthogonal_variances), 1.0)
        leverage = squares * (dummies @ absorber.inverse_diagonal)
        for part, rows in self.base.whitened_blocks(dummies, absorber.root):
            leverage[part] += np.einsum("ij,ij->i", rows, rows)
        return leverage
