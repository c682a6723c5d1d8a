"""What every kind of errors can do."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from scipy import sparse

from segreg.linalg.gram import Gram, PieceRows
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array

if TYPE_CHECKING:
    from segreg.estimate.effects.levels import Levels
    from segreg.estimate.errors.correlated import Correlated
    from segreg.estimate.field.pseudo import GaussianRows

BLOCK_NUMBERS = 2_000_000
ANNIHILATED = 1e-6  # Of a column's largest value.


class Errors(ABC):
    """A matrix Q, by which residuals r have the misfit r'Qr. W is a square matrix with W'W = Q.

    Values are a vector or a matrix with a line for each row, and are not yet weighted.
    """

    weights: Array
    are_independent: ClassVar[bool] = False
    """Whether Q is diagonal, so that no row says anything of another."""

    @cached_property
    def roots(self) -> Array:
        """The square roots of the weights."""
        return np.sqrt(self.weights)

    @property
    def rank(self) -> int:
        """The degrees of freedom that absorbed effects use."""
        return 0

    @property
    def levels(self) -> "Levels | None":
        """Those of the absorbed effects, if there are any."""
        return None

    @property
    def correlation(self) -> "Correlated | None":
        """The correlated errors that these are built on, if any."""
        return None

    @property
    def working(self) -> "GaussianRows | None":
        """A family's working rows, if these are their correlated errors."""
        return self.correlation.sites if self.correlation else None

    @property
    def log_volume(self) -> float:
        """What a correlation adds to minus twice the log-likelihood: chiefly a log-determinant."""
        return 0.0

    @property
    def has_known_scale(self) -> bool:
        """Whether Q is the inverse of the covariance itself, and not of a multiple."""
        return False

    @cached_property
    def volume(self) -> float:
        """The factor on r'Qr in `misfit`."""
        if self.has_known_scale or self.correlation is None:
            return 1.0
        return float(np.exp(np.clip(self.log_volume / (len(self.weights) - self.rank), -300, 300)))

    def misfit(self, squares: float) -> float:
        """Turn r'Qr into a number by which fits under different correlations can be compared."""
        return squares + self.log_volume if self.has_known_scale else squares * self.volume

    @property
    def inflation(self) -> float:
        """How many times more a cut gains by chance than Q leads one to expect."""
        return 1.0

    @abstractmethod
    def reweighted(self, weights: Array) -> "Errors":
        """Return the same errors with other weights."""

    @abstractmethod
    def take(self, rows: Array) -> "Errors":
        """Return the errors of some rows. Correlated rows can only be put in another order."""

    @abstractmethod
    def decorrelate(self, values: Array) -> Array:
        """Return values whose errors are independent, and still have their weights."""

    def whiten(self, values: Array) -> Array:
        """Return Wv."""
        return scale_rows(self.decorrelate(values), self.roots)

    @abstractmethod
    def whiten_transposed(self, values: Array) -> Array:
        """Return W'v."""

    @abstractmethod
    def times(self, values: Array) -> Array:
        """Return Qv."""

    @abstractmethod
    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """For each of `rows` in turn, sum Q[row, other] * value over those before, and half itself.

        So v'Qv over the first m of them is twice the sum of m products of `values` with this.
        That need hold only where the rows' `steps`, which rise or fall, change.
        """

    @abstractmethod
    def gram(self, rows: PieceRows) -> Gram:
        """Return the cross products under Q."""

    @abstractmethod
    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield `W @ matrix @ combinations`, in runs of rows that fit in memory."""

    def effects_in(self, values: Array) -> Array | float:
        """Return, by row, the part of some values that absorbed effects explain."""
        return 0.0

    def diagonal(self) -> Array:
        """Return that of Q, as if any absorbed effects were known."""
        return self.weights

    def effects_leverage(self) -> Array | float:
        """Return each whitened row's leverage on the absorbed effects."""
        return 0.0

    @property
    def has_exact_leverage(self) -> bool:
        """Whether `effects_leverage` can afford to be exact."""
        return True

    def stand_ins(self, x: Array) -> Array:
        """Return some terms as a search needs them that takes the rows to be independent.

        A term of which absorbed effects would leave nothing keeps them.
        """
        left = self.decorrelate(x)
        if self.rank:
            whole = self.correlation.decorrelate(x) if self.correlation else x
            lost = np.abs(left).max(axis=0) <= ANNIHILATED * np.abs(whole).max(axis=0)
            left[:, lost] = whole[:, lost]
        return left


class BaseErrors(Errors):
    """Errors from which effects can be taken out: Q is F' diag(s) F, for a sparse map F."""

    @abstractmethod
    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return F times a matrix."""

    @property
    @abstractmethod
    def factor_weights(self) -> Array:
        """The vector s, which may have either sign."""

    @abstractmethod
    def reweighted(self, weights: Array) -> "BaseErrors":
        """Return the same errors with other weights."""

    @abstractmethod
    def take(self, rows: Array) -> "BaseErrors":
        """Return the errors of some rows."""


def running_projection(basis: Array, values: Array, before: Array) -> Array:
    """Return `Errors.running` for Q = basis basis'.

    `before` holds basis' values over any earlier rows, and is brought up to date.
    """
    result = np.empty(values.shape)
    for column in range(values.shape[1]):
        parts = basis * values[:, column, None]
        sums = parts.cumsum(axis=0) - parts / 2 + before[:, column]
        result[:, column] = np.einsum("ij,ij->i", basis, sums)
    before += basis.T @ values
    return result
