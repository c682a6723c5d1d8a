"""Independent errors, whose variances are inverse to their weights."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy import sparse

from segreg.estimate.errors.base import BLOCK_NUMBERS, BaseErrors
from segreg.linalg.gram import Gram, PieceRows
from segreg.linalg.sparse import scale_rows
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks


@dataclass(frozen=True, eq=False)
class Independent(BaseErrors):
    """Q is the diagonal matrix of the weights."""

    weights: Array
    are_independent = True

    def reweighted(self, weights: Array) -> "Independent":
        """Return the same errors with other weights."""
        return self if weights is self.weights else Independent(weights)

    def take(self, rows: Array) -> "Independent":
        """Return the errors of some rows."""
        return Independent(self.weights[rows])

    def decorrelate(self, values: Array) -> Array:
        """Return the values as they are."""
        return values

    def whiten_transposed(self, values: Array) -> Array:
        """Return W'v."""
        return self.whiten(values)

    def times(self, values: Array) -> Array:
        """Return Qv."""
        return scale_rows(values, self.weights)

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """Return half of each weighted value."""
        return scale_rows(values, self.weights[rows] / 2)

    def gram(self, rows: PieceRows) -> Gram:
        """Return each piece's weighted cross products."""
        return Gram.by_piece(rows, self.weights)

    def whitened_blocks(
        self, matrix: sparse.csr_array, combinations: Array
    ) -> Iterator[tuple[slice, Array]]:
        """Yield `W @ matrix @ combinations`, in runs of rows."""
        for part in blocks(matrix.shape[0], BLOCK_NUMBERS // (combinations.shape[1] + 1) + 1):
            yield part, scale_rows(matrix[part] @ combinations, self.roots[part])

    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the matrix as it is."""
        return matrix

    @property
    def factor_weights(self) -> Array:
        """The weights."""
        return self.weights
