"""The middle of the sandwich: the covariance of the rows' summed scores."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from segreg.formula.covariance import Covariance
from segreg.formula.data.periods import pairs_apart
from segreg.linalg.sparse import sum_by, to_dense
from segreg.runtime.jit import Array


class Dependence(NamedTuple):
    """Where some rows lie, for one kind of standard errors."""

    covariance: Covariance
    rows: int
    groups: Array | None
    """Ways by rows."""
    periods: Array | None

    def count(self, counted: Array | slice = slice(None)) -> int:
        """Count the periods, or else the clusters of the way that has the fewest."""
        ways = self.groups if self.periods is None else self.periods[None]
        return 0 if ways is None else min(len(np.unique(way[counted])) for way in ways)

    def meat(self, scores: Iterable[tuple[slice, Any]]) -> Array:
        """Return it from runs of rows of scores, which may be sparse."""
        if not self.covariance.allows_dependence:
            return to_dense(sum(values.T @ values for _, values in scores))  # type: ignore[arg-type]
        _, first, cells = np.unique(self._keys(), return_index=True, return_inverse=True)
        sums: Any = sum(sum_by(values, cells[part], len(first)) for part, values in scores)
        if self.covariance.kind == "HAC":
            return to_dense(sum(self._lagged_products(sums, self._keys()[first])))  # type: ignore[arg-type]
        assert self.groups is not None
        if len(self.groups) == 1:
            return to_dense(sums.T @ sums)
        # Cameron, Gelbach and Miller (2011): each way, less what both have counted.
        one, other = (sum_by(sums, way[first], int(way.max()) + 1) for way in self.groups)
        return to_dense(one.T @ one + other.T @ other - sums.T @ sums)

    def _keys(self) -> Array:
        """Return a key that rows share if they share all their groups, and any period."""
        keys = np.zeros(self.rows, np.int64)
        for way in () if self.groups is None else self.groups:
            keys = keys * (way.max() + 1) + way
        if self.covariance.kind != "HAC":
            return keys
        periods = np.arange(self.rows) if self.periods is None else self.periods
        return keys * 2 * (periods.max() + 1) + periods  # No lag reaches from unit to unit.

    def _lagged_products(self, sums: Any, keys: Array) -> Iterator[Any]:
        options = self.covariance.options
        lags, uniform = options["maxlags"], options.get("kernel") == "uniform"
        span = self.rows if self.periods is None else int(self.periods.max())
        sums = sparse.csr_array(sums) if sparse.issparse(sums) else sums
        yield sums.T @ sums
        for lag in range(1, min(lags, span) + 1):
            later, earlier = pairs_apart(keys, lag)
            products = sums[later].T @ sums[earlier]
            yield (products + products.T) * (1.0 if uniform else 1 - lag / (lags + 1))
