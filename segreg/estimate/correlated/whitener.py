"""The training rows' precision, in the caller's order of rows."""

from dataclasses import dataclass

import numpy as np

from segreg.estimate.correlated.state import State
from segreg.linalg.qr import covariance_root
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Whitener:
    """The fit's last state, whose row i is the caller's row `order[i]`."""

    state: State
    order: Array
    values: list[Array]
    """Each coordinate's distinct values, which the state's ranks point to."""

    def __call__(self, values: Array) -> Array:
        """Whiten weighted values that are rows by columns."""
        result = np.empty(values.shape)
        result[self.order] = self.state.precision.whiten(values.take(self.order, axis=0))
        return result

    def leverage(self) -> Array:
        """Return the diagonal of the whitened joint design's hat matrix."""
        state, leverage = self.state, np.zeros(len(self.order))
        inverse = state.fit.inverse.reshape(state.size * state.terms, -1)
        for column in covariance_root(inverse).T:
            by_row = column.reshape(state.size, -1).take(state.labels, axis=0)
            combined = np.einsum("ij,ij->i", state.rows.z[:, :-1], by_row)
            leverage += state.precision.whiten(combined[:, None])[:, 0] ** 2
        return leverage[np.argsort(self.order)]
