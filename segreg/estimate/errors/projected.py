"""Errors with effects taken out."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from segreg.estimate.errors.base import BaseErrors, Errors
from segreg.estimate.errors.correlated import Correlated
from segreg.linalg.gram import Gram, PieceRows
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Projected(Errors):
    """Errors with the effects of some levels taken out: Q = B - BD (D'BD + P)^- D'B.

    B is the matrix of the `base` errors, and D has the levels' dummies. The penalty P is the
    inverse covariance of random effects, and 0 for absorbed ones. A subclass is a solver for
    Henderson's equations (D'BD + P) u = D'Bv.
    """

    base: BaseErrors

    @property
    @abstractmethod
    def dummies(self) -> sparse.csr_array:
        """D, rows by levels."""

    @abstractmethod
    def totals(self, values: Any) -> Array:
        """Return D'Bv, for a vector or for a dense or sparse matrix."""

    @abstractmethod
    def solve(self, totals: Array) -> Array:
        """Return (D'BD + P)^- times some `totals`."""

    def whitening_effects(self, totals: Array, transposed: bool = False) -> Array:
        """Return T times some totals, where whitening v - D T D'Bv by B gives Wv.

        With P = 0, taking out the effects is a projection, and T is the inverse itself.
        """
        return self.solve(totals)

    @abstractmethod
    def explained(self, rows: PieceRows) -> Array:
        """Return the part of the joint design's cross products under B that the effects explain."""

    @property
    def weights(self) -> Array:  # type: ignore[override]
        return self.base.weights

    @property
    def correlation(self) -> Correlated | None:
        return self.base.correlation

    @property
    def has_known_scale(self) -> bool:
        return self.base.has_known_scale

    @property
    def inflation(self) -> float:
        return self.base.inflation

    def effects_of(self, values: Array) -> Array:
        """Return each level's effect in some values: its GLS estimate, or its BLUP if random."""
        return self.solve(self.totals(values))

    def times(self, values: Array) -> Array:
        return self.base.times(values - self.dummies @ self.effects_of(values))

    def decorrelate(self, values: Array) -> Array:
        effects = self.whitening_effects(self.totals(values))
        return self.base.decorrelate(values - self.dummies @ effects)

    def whiten_transposed(self, values: Array) -> Array:
        products = self.base.whiten_transposed(values)
        effects = self.whitening_effects(self.dummies.T @ products, transposed=True)
        return products - self.base.times(self.dummies @ effects)

    def gram(self, rows: PieceRows) -> Gram:
        return self.base.gram(rows).less(self.explained(rows))

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        effects = self.whitening_effects(self.totals(matrix) @ combinations)
        both = sparse.hstack([matrix, self.dummies], format="csr")
        return self.base.whitened_blocks(both, np.vstack([combinations, -effects]))
