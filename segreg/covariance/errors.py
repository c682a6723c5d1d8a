"""The errors' inverse covariance Q: its interface, and independent and correlated errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy import sparse

from segreg.core.gram import Gram, PieceRows
from segreg.core.jit import Array
from segreg.core.sparse import scale_rows, to_dense
from segreg.core.workers import blocks
from segreg.covariance.components import CovarianceParameters
from segreg.covariance.levels import Levels, RandomLevels
from segreg.covariance.vecchia import Precision, label_rows


class GaussianRows(Protocol):
    """Gaussian pseudo-data that stand for a family's rows. `model/pseudo_data.py` makes them."""

    @property
    def weights(self) -> Array:
        """Each row's precision, without a nugget."""

    @property
    def surplus(self) -> float:
        """What the family's deviance has beyond that of these rows, but for a constant."""

    @property
    def known_dispersion(self) -> bool: ...

    def own_variance(self, nugget: float) -> Array:
        """Return each row's variance, with the nugget."""

    def take(self, rows: Array) -> Self: ...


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
        """The levels of the absorbed effects, if there are any."""
        return None

    @property
    def correlation(self) -> "Correlated | None":
        """The correlated errors that these are built on, if any."""
        return None

    @property
    def working(self) -> "GaussianRows | None":
        """A family's pseudo-data, if these are their correlated errors."""
        return self.correlation.pseudo_data if self.correlation else None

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
    def design_effect(self) -> float:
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
        """Return the diagonal of Q, as if any absorbed effects were known."""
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


@dataclass(frozen=True, eq=False)
class Independent(BaseErrors):
    """Independent errors, whose Q is the diagonal matrix of the weights."""

    weights: Array
    are_independent = True

    def reweighted(self, weights: Array) -> "Independent":
        return self if weights is self.weights else Independent(weights)

    def take(self, rows: Array) -> "Independent":
        return Independent(self.weights[rows])

    def decorrelate(self, values: Array) -> Array:
        return values

    def whiten_transposed(self, values: Array) -> Array:
        return self.whiten(values)

    def times(self, values: Array) -> Array:
        return scale_rows(values, self.weights)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        return scale_rows(values, self.weights[rows] / 2)

    def gram(self, rows: PieceRows) -> Gram:
        return Gram.by_piece(rows, self.weights)

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        for part in blocks(matrix.shape[0], BLOCK_NUMBERS // (combinations.shape[1] + 1) + 1):
            yield part, scale_rows(matrix[part] @ combinations, self.roots[part])

    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return matrix

    @property
    def factor_weights(self) -> Array:
        return self.weights


@dataclass(frozen=True, eq=False)
class Correlated(BaseErrors):
    """Errors that are the finest term plus a nugget, by Vecchia's sparse precision."""

    weights: Array
    precision: Precision
    theta: CovarianceParameters
    random: RandomLevels | None = None
    """The levels of any coarser terms, which `Mixed` adds to these errors."""
    pseudo_data: GaussianRows | None = None
    """In a family: the pseudo-data that these are the errors of."""
    dispersion: float = 1.0
    """How many times more the coefficients vary within pieces than the errors explain."""

    @property
    def correlation(self) -> "Correlated":
        """These errors themselves."""
        return self

    @cached_property
    def log_volume(self) -> float:
        """The log-determinant, with what a family's working rows leave out of its likelihood."""
        if self.pseudo_data is None:
            return self.precision.log_determinant
        surplus = self.pseudo_data.surplus - np.log(self.weights).sum()
        return float(self.precision.log_determinant + surplus)

    @property
    def has_known_scale(self) -> bool:
        """Whether these are the working rows of a family that has no dispersion."""
        return self.pseudo_data is not None and self.pseudo_data.known_dispersion

    def diagonal(self) -> Array:
        return self.weights * self.precision.diagonal()

    @property
    def design_effect(self) -> float:
        return self.dispersion

    def reweighted(self, weights: Array) -> "Correlated":
        """Return the same correlation with other weights. Working rows keep their own."""
        return (
            self if weights is self.weights or self.pseudo_data else replace(self, weights=weights)
        )

    def scaled(self, factor: float) -> "Correlated":
        """Multiply the covariance."""
        return replace(
            self,
            precision=self.precision.reweighted(1 / factor),
            theta=self.theta.scaled(factor),
            random=self.random and self.random.scaled(factor),
        )

    def is_same_base(self, other: "Correlated") -> bool:
        """Tell whether the finest term is the same, over the same rows in the same order."""
        own, theirs = self.precision, other.precision
        pairs = (self.weights, other.weights), (own.grouping.of_row, theirs.grouping.of_row)
        return own.between is theirs.between and all(
            a is b or np.array_equal(a, b) for a, b in pairs
        )

    def take(self, rows: Array) -> "Correlated":
        precision = replace(self.precision, grouping=self.precision.grouping.reordered(rows))
        return replace(
            self,
            weights=self.weights[rows],
            precision=precision,
            random=self.random and self.random.take(rows),
            pseudo_data=self.pseudo_data and self.pseudo_data.take(rows),
        )

    def whiten(self, values: Array) -> Array:
        return _on_columns(self.precision.whiten, scale_rows(values, self.roots))

    def decorrelate(self, values: Array) -> Array:
        return scale_rows(self.whiten(values), 1 / self.roots)

    def whiten_transposed(self, values: Array) -> Array:
        return scale_rows(_on_columns(self.precision.whiten_transposed, values), self.roots)

    def times(self, values: Array) -> Array:
        weighted = scale_rows(values, self.roots)
        return scale_rows(_on_columns(self.precision.times, weighted), self.roots)

    def times_sparse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return Q times a sparse matrix."""
        return scale_rows(self.precision.times_sparse(scale_rows(matrix, self.roots)), self.roots)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        roots = self.roots[rows]
        return scale_rows(self.precision.running(rows, scale_rows(values, roots)), roots)

    def gram(self, rows: PieceRows) -> Gram:
        """Return the cross products under Q, with the pieces' copies of each shared term joined."""
        z, coef_index = scale_rows(np.column_stack([rows.x, rows.y]), self.roots), rows.coef_index
        labelled = label_rows(self.precision.grouping, z, rows.labels, rows.pieces)
        size = coef_index.item(-1) + 1
        target = np.concatenate([[size - 1], coef_index[:, :-1].ravel()])
        cells = (target[:, None] * size + target).ravel()
        products = self.precision.gram(labelled).ravel()
        matrix = np.bincount(cells, products, size**2).reshape(size, size)
        sizes = np.empty(size)  # A term is judged aliased by its size in the largest piece.
        sizes[coef_index] = matrix.diagonal()[coef_index].max(axis=0)
        return Gram.dense(matrix, rows.pieces, rows.own, sizes)

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        weighted, place = scale_rows(matrix, self.roots), self.precision.grouping.of_row
        by_place, scale = self.precision.whiten_by_place(weighted)
        for part in blocks(len(place), BLOCK_NUMBERS // (combinations.shape[1] + 1) + 1):
            places, within = np.unique(place[part], return_inverse=True)
            shared = to_dense(by_place[places] @ combinations)[within]
            shared = self.precision.grouping.load(shared, part)
            yield part, shared + scale_rows(weighted[part] @ combinations, scale[place[part]])

    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return self.precision.factors(scale_rows(matrix, self.roots))

    @property
    def factor_weights(self) -> Array:
        return self.precision.factor_weights


def _on_columns(function: Callable[[Array], Array], values: Array) -> Array:
    return function(values[:, None])[:, 0] if values.ndim == 1 else function(values)
