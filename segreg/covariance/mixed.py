"""Errors that are a sum of terms: the finest is whitened, and the others are random effects.

With B the finest term's matrix, D the levels' dummies and P their penalty, Q is B - BD H^-1 D'B
for H = D'BD + P. Absorbed effects are levels with no penalty. None of this is approximate, since
a few neighbours cannot stand for an effect that many rows share.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from segreg.core.gram import PieceRows
from segreg.core.jit import Array, as_argument, kernel, unsigned
from segreg.core.sparse import CholeskyFactor, cholesky, cholesky_like, is_better_dense, to_dense
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.covariance.components import CovarianceParameters, VarianceComponent
from segreg.covariance.errors import BLOCK_NUMBERS, Correlated, Errors, GaussianRows
from segreg.covariance.fixed_effects import Profiled, Projected
from segreg.covariance.levels import Levels, RandomLevels
from segreg.covariance.places import Grouping
from segreg.covariance.vecchia import make_precision
from segreg.errors import SegregError

SCAN_WORK = 3e8  # Steps times the entries of H's factor, beyond which steps are taken together.
EXACT_DIAGONAL = 2e8  # Entries of BD times levels.
PROBES = 48


@dataclass(eq=False)
class LevelProducts:
    """The products of the levels' dummies D with the finest term's B, whatever the penalty."""

    base: Correlated
    absorbed: Profiled | None
    """Independent errors with the absorbed effects, if there are any."""

    @cached_property
    def levels(self) -> Levels:
        """The absorbed levels, and then the random ones."""
        assert self.base.random is not None
        random = self.base.random.levels
        return self.absorbed.levels.followed_by(random) if self.absorbed else random

    @cached_property
    def free(self) -> Array:
        """By absorbed level: it is one of those that can be told apart."""
        return free_levels(self.absorbed)

    @cached_property
    def dummies(self) -> sparse.csr_array:
        """D, with zeros for the absorbed levels that are not `free`."""
        if self.free.all():
            return self.levels.matrix
        used = np.r_[self.free, np.ones(self.levels.size - len(self.free))]
        return sparse.csr_array(self.levels.matrix @ sparse.diags_array(used))

    @cached_property
    def products(self) -> sparse.csr_array:
        """BD, rows by levels."""
        return self.base.times_sparse(self.dummies)

    @cached_property
    def squares(self) -> Any:
        """D'BD, sparse or dense."""
        squares = sparse.csr_array(self.dummies.T) @ self.products
        return squares.toarray() if is_better_dense(self.levels.size, squares.nnz) else squares

    def totals(self, rows: PieceRows) -> Array:
        """Return D'B times the joint design, with y last."""
        coef_index, products = rows.coef_index, self.products
        totals = np.zeros((int(coef_index.max()) + 1, self.levels.size))
        labels = as_argument(rows.labels.astype(np.int32, copy=False))
        matrix = products.indptr, products.indices, products.data
        _add_rows(matrix, np.column_stack([rows.x, rows.y]), labels, coef_index, totals)
        return totals.T


@dataclass(frozen=True, eq=False)
class Mixed(Projected):
    """Errors with random effects, by Henderson's mixed model equations.

    `level_products` may come from other errors that differ only in the penalty.
    """

    base: Correlated
    level_products: LevelProducts

    @property
    def rank(self) -> int:
        return int(self.level_products.free.sum())

    @property
    def levels(self) -> Levels | None:
        return self.level_products.absorbed.levels if self.level_products.absorbed else None

    @cached_property
    def log_volume(self) -> float:
        """The log-determinant for the contrasts that are free of absorbed effects, as in REML."""
        assert self.base.random is not None
        effects = self.factor.log_determinant - self.rank * np.log(self.weights.mean())
        return float(self.base.log_volume + self.base.random.log_determinant + effects)

    def _penalty(self, absorbed: Array) -> sparse.csr_array:
        """Return P, given its diagonal for the absorbed levels."""
        assert self.base.random is not None
        own = [sparse.diags_array(absorbed.astype(float))] if len(absorbed) else []
        return sparse.csr_array(sparse.block_diag([*own, *self.base.random.penalties]))

    @cached_property
    def system(self) -> Any:
        """H, sparse or dense. An absorbed level that is not free has a 1 on the diagonal."""
        squares, free = self.level_products.squares, self.level_products.free
        if sparse.issparse(squares):
            return squares + self._penalty(~free)
        assert self.base.random is not None
        system, start = squares.copy(), len(free)
        system[np.diag_indices(start)] += ~free
        for penalty in self.base.random.penalties:
            own = slice(start, start + penalty.shape[0])
            system[own, own] += to_dense(penalty)
            start = own.stop
        return system

    @cached_property
    def factor(self) -> CholeskyFactor:
        """S, with SS' = H."""
        return cholesky(self.system)

    @cached_property
    def _halfway(self) -> CholeskyFactor:
        """S + L, with LL' = P.

        By Andrews' square root, whitening v - D (S + L)'^-1 S^-1 D'Bv by the finest term gives Wv.
        """
        free, factor = self.level_products.free, self.factor
        root = cholesky_like(self._penalty(np.ones(len(free))), factor)
        penalised = np.r_[~free, np.ones(self.level_products.levels.size - len(free))]
        if factor.order is None:
            return factor + CholeskyFactor(root.lower * penalised)
        return factor + CholeskyFactor(root.lower @ sparse.diags_array(penalised[factor.order]))

    def reweighted(self, weights: Array) -> "Mixed":
        base = self.base.reweighted(weights)
        return (
            self
            if base is self.base
            else Mixed(base, LevelProducts(base, self.level_products.absorbed))
        )

    def take(self, rows: Array) -> "Mixed":
        base, absorbed = self.base.take(rows), self.level_products.absorbed
        return Mixed(base, LevelProducts(base, absorbed and absorbed.take(rows)))

    def effects_in(self, values: Array) -> Array | float:
        if self.levels is None:
            return 0.0
        return self.levels.matrix @ self.effects_of(values)[: self.levels.size]

    def diagonal(self) -> Array:
        """Return the diagonal of Q. With many levels, their part is Hutchinson's estimate."""
        products, size = self.level_products.products, self.level_products.levels.size
        if size * products.nnz <= EXACT_DIAGONAL and size**2 <= BLOCK_NUMBERS:
            probes = np.eye(size)
        else:
            probes = np.random.default_rng(0).choice([-1, 1], (size, PROBES)) / np.sqrt(PROBES)
        root, result = self.factor.backward(probes), self.base.diagonal()
        for part in blocks(len(result), BLOCK_NUMBERS // root.shape[1] + 1):
            result[part] -= ((products[part] @ root) ** 2).sum(axis=1)
        return result

    def running(self, rows: Array, values: Array, steps: Array | None = None) -> Array:
        """Return the running sums of Q times the values.

        If the steps are too many to afford, the levels' part is exact only at some of them.
        """
        result, products = self.base.running(rows, values), self.level_products.products
        size, steps = products.shape[1], np.arange(len(rows)) if steps is None else steps
        most = int(min(SCAN_WORK / self.factor.lower.size, BLOCK_NUMBERS / size)) + 2
        runs = np.cumsum(np.r_[0, np.diff(steps) != 0])
        # The runs must be the same in both directions.
        number = runs if steps[0] <= steps[-1] else runs[-1] - runs
        runs = np.cumsum(np.r_[0, np.diff(number // (runs[-1] // most + 1)) != 0])
        matrix, lines = (products.indptr, products.indices, products.data), (rows.astype(int), runs)
        for column, own in zip(result.T, values.T.copy(), strict=True):
            totals = np.zeros((runs[-1] + 1, size))
            _add_by_run(matrix, lines, own, totals)
            effects = self.factor.solve((totals.cumsum(axis=0) - totals / 2).T)
            _multiply_by_run(matrix, lines, np.ascontiguousarray(effects.T), own)
            column -= own
        return result

    @property
    def dummies(self) -> sparse.csr_array:
        return self.level_products.dummies

    def totals(self, values: Any) -> Array:
        return self.level_products.products.T @ values

    def solve(self, totals: Array) -> Array:
        return self.factor.solve(totals)

    def whitening_effects(self, totals: Array, transposed: bool = False) -> Array:
        if transposed:
            return self.factor.backward(self._halfway.forward(totals))
        return self._halfway.backward(self.factor.forward(totals))

    def explained(self, rows: PieceRows) -> Array:
        root = self.factor.forward(self.level_products.totals(rows))
        return root.T @ root

    def effects_leverage(self) -> Array | float:
        """Return each row's leverage on the absorbed effects, as if its errors were independent."""
        return (
            self.level_products.absorbed.effects_leverage() if self.level_products.absorbed else 0.0
        )


def free_levels(errors: Errors | None) -> Array:
    """Mark, of any absorbed levels, as many as can be told apart."""
    kept = errors.absorber.kept if isinstance(errors, Profiled) else np.zeros(0, bool)
    if kept is None:
        raise SegregError(
            "The absorbed factors have too many levels to be fitted beside a sum in "
            "correlation=. Absorb only one large factor, or keep one term of the sum."
        )
    return kept


def built_on(errors: Errors, correlation: Correlated) -> Errors:
    """Return errors with their absorbed effects, and this correlation in place of any other."""
    absorbed = None
    if isinstance(errors, Mixed):
        if correlation.random and correlation.is_same_base(errors.base):
            return Mixed(correlation, errors.level_products)
        absorbed = errors.level_products.absorbed
    elif isinstance(errors, Profiled):
        absorbed = errors
    if correlation.random:
        return Mixed(correlation, LevelProducts(correlation, absorbed))
    if absorbed is None:
        return correlation
    return replace(absorbed, base=correlation, known_rank=absorbed.rank)


@kernel
def _add_rows(
    matrix: tuple[Array, Array, Array], z: Array, labels: Array, coef_index: Array, totals: Array
) -> None:
    """Add each row of a sparse matrix, times its row of z, to its piece's lines of `totals`."""
    start, levels, entries = matrix
    for i in range(len(z)):
        for j in range(z.shape[1]):
            slot, value = unsigned(coef_index[labels[i], j]), z[i, j]
            for at in range(start[i], start[i + 1]):
                totals[slot, unsigned(levels[unsigned(at)])] += value * entries[unsigned(at)]


@kernel
def _add_by_run(
    matrix: tuple[Array, Array, Array], lines: tuple[Array, Array], values: Array, totals: Array
) -> None:
    """Add some rows of a sparse matrix, times their values, to the `totals` of their runs."""
    (start, levels, entries), (rows, runs) = matrix, lines
    for j in range(len(rows)):
        run = unsigned(runs[j])
        for at in range(start[rows[j]], start[rows[j] + 1]):
            totals[run, unsigned(levels[unsigned(at)])] += values[j] * entries[unsigned(at)]


@kernel
def _multiply_by_run(
    matrix: tuple[Array, Array, Array], lines: tuple[Array, Array], effects: Array, result: Array
) -> None:
    """Multiply some rows of a sparse matrix by the `effects` of their runs."""
    (start, levels, entries), (rows, runs) = matrix, lines
    for j in range(len(rows)):
        run, total = unsigned(runs[j]), 0.0
        for at in range(start[rows[j]], start[rows[j] + 1]):
            total += effects[run, unsigned(levels[unsigned(at)])] * entries[unsigned(at)]
        result[j] = total


def remembered(last: dict[Hashable, Any], key: Hashable, make: Callable[[], Any]) -> Any:
    """Return `make()`, or the `last` result if that had the same key."""
    if key not in last:
        last.clear()
        last[key] = make()
    return last[key]


class CovarianceModel:
    """Builds the errors of some rows from the covariance parameters.

    `independent` are the rows' errors without the correlation, `grouping` their places in the
    finest term, and `index` those places' neighbours. `unit` is the variance of a typical row. The
    last results are kept, since an optimiser changes one term at a time.
    """

    def __init__(
        self,
        independent: Errors,
        grouping: Grouping,
        index: Array,
        coarser: Sequence[VarianceComponent],
        unit: float,
        workers: Workers = SERIAL,
    ) -> None:
        self.independent, self.grouping, self.index = independent, grouping, index
        self.coarser, self.unit, self.workers = coarser, unit, workers
        self.levels = Levels.of_codes([component.grouping.of_row for component in coarser])
        self._pseudo_weights: Array | None = None
        self._errors: dict[Hashable, Errors] = {}
        self._penalties: list[dict[Hashable, Any]] = [{} for _ in coarser]

    @cached_property
    def dummies(self) -> list[sparse.csr_array]:
        """The dummies of the absorbed levels that can be told apart, and of any random ones."""
        absorbed = self.independent.levels
        found = [absorbed.matrix[:, free_levels(self.independent)]] if absorbed else []
        return found + ([self.levels.matrix] if self.coarser else [])

    @staticmethod
    def key_of(theta: CovarianceParameters) -> Hashable:
        """Identify the finest term's parameters."""
        ranges, variance = next(iter(theta.terms.values()))
        return ranges.tobytes(), variance, theta.nugget

    def errors(self, theta: CovarianceParameters, pseudo_data: GaussianRows | None) -> Errors:
        """Return the errors, with any absorbed effects; in a family, of the pseudo-data."""
        random = self.random(theta)

        def afresh() -> Errors:
            correlation = replace(self.finest(theta, pseudo_data), random=random)
            return built_on(self.independent, correlation)

        if pseudo_data and pseudo_data.weights is not self._pseudo_weights:
            self._pseudo_weights, self._errors = pseudo_data.weights, {}
        known = remembered(self._errors, self.key_of(theta), afresh)
        correlation = replace(
            known.correlation, theta=theta, random=random, pseudo_data=pseudo_data
        )
        return built_on(known, correlation)

    def finest(self, theta: CovarianceParameters, pseudo_data: GaussianRows | None) -> Correlated:
        """Return the errors of the finest term and the nugget alone."""
        weights, grouping, noise = self.independent.weights, self.grouping, 0.0
        if pseudo_data is not None:
            precisions = 1 / pseudo_data.own_variance(theta.nugget)
            weights, noise = precisions / precisions.mean(), typical_noise(theta, pseudo_data)
            grouping = grouping.loaded(weights)
        precision = make_precision(grouping, self.index, theta.finest(noise), self.workers)
        return Correlated(weights, precision, theta, None, pseudo_data)

    def random(self, theta: CovarianceParameters) -> RandomLevels | None:
        """Return the levels of the other terms, if there are any."""
        penalties, total = [], 0.0
        for component, memory in zip(self.coarser, self._penalties, strict=True):
            parameters = theta.of_component(component.terms)
            key = parameters.ranges.tobytes(), round(parameters.nugget, 14)
            penalty, determinant = remembered(memory, key, partial(component.penalty, parameters))
            variance = self.unit * parameters.variance
            penalties.append(penalty / variance)
            total += determinant + component.size * np.log(variance)
        return RandomLevels(self.levels, tuple(penalties), float(total)) if penalties else None


def typical_noise(theta: CovarianceParameters, pseudo_data: GaussianRows | None) -> float:
    """Return what a family adds to the nugget, for a working row of mean precision."""
    if pseudo_data is None:
        return 0.0
    return float(1 / np.mean(1 / pseudo_data.own_variance(theta.nugget)) - theta.nugget)
