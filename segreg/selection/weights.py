"""One weight for each row, by which a search allows for untidy noise. The reported fit has none.

1. Rows with a wild value are set aside, and so are those on which a piece rests alone.
2. The others are weighted by the inverse of a variance function.
3. That is multiplied by `min(1, 2.5 / |z|)^2`, for the standardised residual z.

The variance function is a product of smooth factors, one for each variable that the noise goes
with. As in an M-estimate of scale, each is scaled knot by knot, until the clipped squared residuals
have the same mean everywhere.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtrc, chdtri, ndtri, stdtr

from segreg.core import qr
from segreg.core.boxes import neighbours
from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.core.ranks import dense_ranks, rows_by_piece
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.model.irls import Solution
from segreg.search.cost import Settings
from segreg.search.finding import find_partition
from segreg.search.merge import trace_curve

CLIP = 2.5  # In standard deviations.
CLIPPED_MEAN = 0.9776  # The share of its variance that Gaussian noise keeps when clipped.
FEWEST_ROWS = 20  # Fewer say too little of a variance.
MOST_ROWS = 5000  # The most that a test or a search for boxes reads.
LEAST_SHARE = 0.01  # Of the squares' variation. A variable that explains less does not matter.
BOX_ROWS = 15  # The fewest in a box of one noise level.
QUIETEST = 0.001  # Of the median variance. Rounded stretches must not outweigh the rest.
PRIOR_ROWS = 1.0  # At each knot, which keep a factor finite.
MOST_STEPS = 30


class Hats(NamedTuple):
    """A basis of hat functions: each row lies between two knots, or on one."""

    below: Array
    """The knot below each row."""
    share: Array
    """How far the row is toward the next."""

    @classmethod
    def of_values(cls, values: Array) -> "Hats":
        """Place the knots at quantiles of some values."""
        ordered = np.sort(values[:: len(values) // MOST_ROWS + 1])
        n, scores = len(ordered), _knots_by_rank(len(ordered))
        some = np.linspace(0, n - 1, 64).astype(np.intp)
        grid, tied = np.unique(ordered[some], return_inverse=True)
        position = np.interp(values, grid, np.bincount(tied, scores[some]) / np.bincount(tied))
        below = position.astype(np.intp)
        return cls(below, position - below)

    @classmethod
    def of_labels(cls, labels: Array) -> "Hats":
        """Give each label a knot of its own."""
        return cls(labels, np.zeros(len(labels)))

    def sums(self, values: Array | float) -> Array:
        """Return the basis's products with some values, by knot."""
        size, upper = int(self.below.max()) + 2, self.share * values
        lower = np.bincount(self.below, values - upper, size)
        return lower + np.bincount(self.below + 1, upper, size)

    def at(self, knots: Array) -> Array:
        """Interpolate the values at the knots."""
        return knots.take(self.below) + self.share * np.diff(knots).take(self.below)


@lru_cache(maxsize=4)
def _knots_by_rank(n: int) -> Array:
    """Place n ranks among up to nine knots, which are even in normal scores to serve the tails."""
    last = 2 * int(np.clip(round(np.sqrt(n) / 8), 1, 4))
    edge = ndtri(np.clip(1 - 8 / n, 0.9, 0.99))
    return (ndtri((np.arange(n) + 0.5) / n) / edge + 1).clip(0, 2) * last / 2


@lru_cache(maxsize=4)
def _basis_by_rank(n: int) -> Array:
    """Return the hat functions of n ranks, made orthonormal."""
    position = _knots_by_rank(n)[:, None]
    hats = (1 - np.abs(position - np.arange(round(position.max()) + 1))).clip(0)
    return hats @ np.linalg.inv(np.linalg.cholesky(hats.T @ hats)).T


def clearest(squares: Array, variables: Mapping[str, Array], level: float) -> str | None:
    """Name the variable that some squared residuals go with most clearly, if any does.

    This is Koenker's test with hat functions, at `level` for all variables together. A variable of
    integers holds labels.
    """
    some = slice(None, None, len(squares) // MOST_ROWS + 1)
    centred = squares[some] - (mean := squares[some].mean())
    n, total = len(centred), centred @ centred
    if n < FEWEST_ROWS or not total > 1e-12 * n * mean**2 or not variables:
        return None
    explained, degrees = np.array([_explained(centred, v[some]) for v in variables.values()]).T
    excess = explained / total - degrees / n
    is_clear = chdtrc(degrees.clip(1), n * explained / total) < level / np.sum(degrees > 0).clip(1)
    best = int(np.argmax(excess * is_clear))
    return list(variables)[best] if is_clear[best] and excess[best] > LEAST_SHARE else None


def _explained(centred: Array, values: Array) -> tuple[float, int]:
    """Return the sum of squares that a variable explains, and its degrees of freedom."""
    if values.dtype.kind == "i":
        counts, totals = np.bincount(values), np.bincount(values, centred)
        return float(totals**2 @ (1 / counts.clip(1))), int(np.count_nonzero(counts)) - 1
    order, basis = values.argsort(), _basis_by_rank(len(values))
    ordered, centred = values.take(order), centred.take(order)
    if not (is_new := ordered[1:] != ordered[:-1]).all():  # Their order must not count.
        tied = np.append(0, is_new.cumsum())
        if tied[-1] < basis.shape[1]:
            return _explained(centred, tied)
        centred = (np.bincount(tied, centred) / np.bincount(tied)).take(tied)
    products = centred @ basis
    return float(products @ products), basis.shape[1] - 1


def _hats(values: Array) -> Hats:
    return Hats.of_labels(values) if values.dtype.kind == "i" else Hats.of_values(values)


def noise_boxes(squares: Array, coordinates: Array, unordered: Array) -> Array:
    """Return each row's box of one noise level, by a search of the squares' logarithms."""
    rows = slice(None, None, len(squares) // MOST_ROWS + 1)
    # Logarithms vary alike at any level; the offset keeps tiny residuals from standing out.
    logs = np.log(squares[rows] + 0.3 * np.median(squares[rows]) + 1e-300)
    table = np.column_stack([np.ones(len(logs)), logs])
    search = Settings(min_size=BOX_ROWS, unordered=unordered)
    return find_partition(table, None, coordinates[:, rows], search)[0].locate(coordinates)


def fit_variance(
    clipped: Callable[[Array], Array], variables: list[Array], variance: Array
) -> Array:
    """Improve each row's `variance`, given a function from that to the `clipped` squares."""
    bases = [_hats(values) for values in variables]
    counts = [hats.sums(1.0) + PRIOR_ROWS for hats in bases]
    for _ in range(MOST_STEPS):
        before = variance
        for hats, count in zip(bases, counts, strict=True):
            means = (hats.sums(clipped(variance)) / CLIPPED_MEAN + PRIOR_ROWS) / count
            variance = variance * np.exp(hats.at(np.log(means)))
        variance = variance.clip(QUIETEST * np.median(variance[:: len(variance) // MOST_ROWS + 1]))
        if np.mean(np.log(variance / before) ** 2) < 0.02**2:
            break
    return variance


def fit_scale(clipped: Callable[[float], Array], variance: float) -> float:
    """Improve one `variance` for all rows, given a function from it to the `clipped` squares."""
    for _ in range(MOST_STEPS):
        ratio = float(clipped(variance).mean()) / CLIPPED_MEAN
        variance *= max(ratio, 0.1)
        if abs(ratio - 1) < 0.02:
            break
    return variance


NEXT_TO_NOTHING = 1e-9  # Of its weight. A row that is set aside still has a place in its piece.
NEIGHBOURS = 31  # Whose mean log variance counts as the field's.
FAR = 10.0  # Standard deviations, which no field explains.
COORDINATES, WEIGHTS, FITTED = "the coordinates", "the weights", "the fitted values"


@dataclass(frozen=True)
class SearchWeights:
    """The weights of one search. A saved model keeps only the first two fields."""

    uneven: tuple[str, ...] = ()
    """What the variance goes with."""
    heavy_tailed: bool = False
    set_aside: tuple[int, ...] = ()
    limits: Array | None = field(default=None, compare=False)
    """The least and greatest tame value of each column of `[X y]`, if any has wild ones."""
    variance: Array | None = field(default=None, compare=False)
    """By row, beside what its own weight or its family says."""
    trust: Array | None = field(default=None, compare=False)
    """By row: under 1 for an outlier."""
    scales_field: bool = False
    """Whether the `variance` is that of a field too, and not only of each row's own noise."""

    @property
    def are_used(self) -> bool:
        """Whether any row's weight is changed."""
        return bool(self.set_aside) or self.trust is not None

    def of_aside_only(self) -> "SearchWeights":
        """Return weights that only set rows aside."""
        return SearchWeights(set_aside=self.set_aside, limits=self.limits)

    def beside_a_field(self, design: Design) -> list["SearchWeights"]:
        """List the ways in which the variance may go with correlated errors.

        What differs from one row to the next is the rows' own noise. Where all rows of a region are
        louder, it may be the field's innovations, their own noise, or the whole error.
        """
        local = self._from_row_to_row(design)
        if COORDINATES not in self.uneven:
            return [local]
        own = replace(local, variance=self.variance)
        return [local, own, replace(own, scales_field=True)]

    def _from_row_to_row(self, design: Design) -> "SearchWeights":
        """Divide the variance by that of the neighbours, which the field's innovations will show.

        Outliers were judged by the whole variance, so only the far ones are still clipped.
        """
        if self.variance is None or set(self.uneven) <= {COORDINATES}:
            return replace(self, variance=None)
        from scipy.ndimage import uniform_filter1d  # Slow to import.

        ranks, values = dense_ranks(design.coordinates)
        order, variance = trace_curve(ranks, list(map(len, values))).order, self.variance.copy()
        variance[order] /= np.exp(uniform_filter1d(np.log(variance[order]), NEIGHBOURS))
        assert self.trust is not None
        return replace(self, variance=variance, trust=only_far(self.trust))

    def applied(self, design: Design) -> Design:
        """Return the rows with these weights. Wild values are clipped, lest a link overflow."""
        if not self.are_used:
            return design
        worth = np.ones(len(design)) if self.trust is None else self.trust.copy()
        worth /= 1.0 if self.variance is None else self.variance
        worth[list(self.set_aside)] = NEXT_TO_NOTHING
        table = design.table if self.limits is None else design.table.clip(*self.limits)
        weights = worth if design.weights is None else worth * design.weights
        of_field = 1 / self.variance if self.scales_field and self.variance is not None else None
        return replace(design, table=table, weights=weights, worth=worth, field_worth=of_field)


def only_far(trust: Array) -> Array:
    """Give full trust to all rows but the far outliers."""
    return np.where(trust > (CLIP / FAR) ** 2, 1.0, trust)


LEVEL = 0.005  # Of each test: even, Gaussian noise must seldom pay for a second search.
EXPECTED_LEVEL = 0.2  # For heavy tails, if the caller's loss says to expect them.
FEWEST_RESIDUALS = 8
MOST_VARIABLES = 4  # Of the variance function.
SHARED = 0.4  # Residuals whose neighbours correlate by more are no row's own noise.
SERIES = 0.8  # Rows are a series if this share of their one coordinate's values is distinct.
LOCAL_SHARES = (0.02, 0.95)  # Of the residuals. With less left, a series has no noise.
DOMINANT, FEWEST_OTHERS = 0.45, 5  # A share of responses that tie, and the rows beside them.
OVERDISPERSED = 1.15


@dataclass(frozen=True, eq=False)
class ResidualNoise:
    """The residuals of a fit under search weights, as the caller's own weights measure them."""

    solution: Solution
    design: Design
    """The rows of the `solution`, with the search's weights."""
    encoder: Encoder

    @cached_property
    def given(self) -> Array:
        """The caller's weights."""
        weights, worth = self.solution.problem.weights, self.design.worth
        return weights if worth is None else weights / worth

    @cached_property
    def _left(self) -> Array:
        """The share of each row's variance that its residual has; 0 if it says nothing."""
        solution, problem = self.solution, self.solution.problem
        labels, weights, units = solution.labels, problem.weights, self.design.absorbed_units
        slopes = problem.own - (units is not None and problem.has_level)
        left = 1 - slopes / np.bincount(labels).clip(1)[labels]
        if units is not None:
            left *= 1 - weights / np.bincount(units, weights)[units]
        squares = weights * (problem.y - problem.loss.distribution.mean(solution.eta)) ** 2
        is_exact = np.bincount(labels, squares) <= 1e-14 * squares.sum()  # As a run of zeros is.
        is_aside = weights <= 2 * NEXT_TO_NOTHING * self.given
        return np.where((left < 0.1) | is_exact[labels] | is_aside, 0.0, left)

    @cached_property
    def rows(self) -> Array:
        """The rows whose residuals say something of the noise. All other arrays are of these."""
        return np.flatnonzero(self._left)

    @property
    def says_enough(self) -> bool:
        """Whether there are residuals to learn from."""
        return len(self.rows) >= FEWEST_RESIDUALS and not self.solution.is_exact

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """The squared residuals that show outliers, and Pearson's, which show the variance."""
        loss, rows = self.solution.problem.loss, self.rows
        at = self.solution.problem.y[rows], self.solution.eta[rows], self.given[rows]
        if loss.has_link:
            squares = (
                loss.deviances(*at).clip(0, 1e100),
                loss.distribution.pearson_residuals(*at) ** 2,
            )
            return squares[0] / self._left[rows], squares[1] / self._left[rows]
        return self._own**2, self._own**2

    @cached_property
    def _own(self) -> Array:
        """The residuals of a model with no link."""
        problem, rows = self.solution.problem, self.rows
        residuals = (problem.y - self.solution.eta)[rows]
        return self._less_neighbours(residuals * np.sqrt(self.given[rows] / self._left[rows]))

    @property
    def is_shared(self) -> bool:
        """Whether neighbours along some axis have much the same residuals, as in a strong field."""
        if self.solution.problem.loss.has_link:
            return False
        z = self._own * np.sqrt(self.trust(self.even_variance))
        places = self.design.coordinates[:, self.rows]
        orders = (np.lexsort(np.roll(places, turn, axis=0)) for turn in range(len(places)))
        return any(z[order[1:]] @ z[order[:-1]] > SHARED * (z @ z) for order in orders)

    def _less_neighbours(self, residuals: Array) -> Array:
        """In a series, take out the median of four neighbours, if that leaves less.

        A missed bend or a drift would otherwise hide an outlier, and pass for noise.
        """
        (values, *others), n = self.design.coordinates[:, self.rows], len(residuals)
        if others or n < 10 or self._floor or len(np.unique(values)) < SERIES * n:
            return residuals
        order = np.lexsort([residuals, values])
        windows = np.lib.stride_tricks.sliding_window_view(residuals[order], 5)
        first = (np.arange(n) - 2).clip(0, n - 5)
        near = windows[first][first[:, None] + np.arange(5) != np.arange(n)[:, None]]
        local = residuals.copy()
        local[order] -= np.sort(near.reshape(n, 4))[:, 1:3].mean(axis=1)
        own, theirs = (np.quantile(np.abs(values), 0.8) for values in (local, residuals))
        return local if LOCAL_SHARES[0] * theirs < own < LOCAL_SHARES[1] * theirs else residuals

    @cached_property
    def _floor(self) -> float:
        """Where one response dominates, as dry days do, the others are signal and not outliers.

        This is then their variance about that value, and otherwise 0.
        """
        y, problem = self.design.table[self.rows, -1], self.solution.problem
        others = np.flatnonzero(y != np.sort(y)[len(y) // 2])
        if problem.loss.has_link or not FEWEST_OTHERS <= len(others) <= (1 - DOMINANT) * len(y):
            return 0.0
        sizes = np.abs(y[others] - np.median(y)) * np.sqrt(self.given[self.rows[others]])
        return float(np.median(sizes) / problem.scale / ndtri(0.75)) ** 2

    def trust(self, variance: Array | float) -> Array:
        """Return the weights that clip the standardised residuals."""
        return 1 / np.maximum(self._squares[0] / (CLIP**2 * np.maximum(variance, self._floor)), 1)

    def clipped(self, variance: Array | float) -> Array:
        """Return the squared standardised residuals under those weights."""
        return self.trust(variance) * self._squares[1] / variance

    @cached_property
    def even_variance(self) -> float:
        """The variance if it is the same in all rows; 1 if the family's own will do."""
        squares = self._squares[1]
        if not self.solution.problem.loss.known_dispersion:
            typical = np.sort(squares[:: len(squares) // MOST_ROWS + 1])
            return fit_scale(self.clipped, typical[2 * len(typical) // 3] + 1e-12 * squares.mean())
        clipped = self.clipped(1.0)
        is_clear = clipped.mean() - 3.3 * clipped.std() / np.sqrt(len(clipped)) > 1
        is_overdispersed = is_clear and clipped.mean() > OVERDISPERSED
        return max(fit_scale(self.clipped, 1.0), 1.0) if is_overdispersed else 1.0

    @cached_property
    def _may_vary(self) -> bool:
        """Whether the variance is ours to model, as a family's is only if it is overdispersed."""
        return not self.solution.problem.loss.known_dispersion or self.even_variance > 1

    @cached_property
    def _variables(self) -> dict[str, Array]:
        """What the variance may go with, beside the coordinates."""
        found = {} if self.design.weights is None else {WEIGHTS: self.given.astype(np.float32)}
        if self._floor or len(self.encoder.terms) > 2 or self.solution.pieces > 1:
            found[FITTED] = fitted_values(self.solution, self.design)
        if not self._floor:  # Among rare events, a stretch without any would seem exact.
            terms = zip(self.encoder.terms, self.design.table.T, strict=False)
            found |= list(terms)[self.encoder.intercept :]
        return {name: values.take(self.rows) for name, values in found.items()}

    def _varies_by_place(self, variance: Array | float) -> bool:
        """Test along each coordinate, and between the pieces, which a loud patch would make."""
        if self._floor:
            return False
        places = {str(k): axis.take(self.rows) for k, axis in enumerate(self.design.coordinates)}
        places["pieces"] = self.solution.labels.take(self.rows)
        return clearest(self.clipped(variance), places, LEVEL) is not None

    def is_heavy_tailed(self, variance: Array | float) -> bool:
        """Test the largest residual, and the 2nd, 4th and so on, against Student's t."""
        sizes = np.sort(self._squares[0] / np.maximum(variance, self._floor))[::-1]
        ranks = 2 ** np.arange(int(np.log2(max(len(sizes) / 50, 2))) + 1)
        loss = self.solution.problem.loss
        degrees = 1e6 if loss.known_dispersion else max(0.8 * self._left.sum(), 1)
        chances = 2 * stdtr(degrees, -np.sqrt(sizes[ranks - 1]))
        level = EXPECTED_LEVEL if loss.resists_outliers else LEVEL
        return bool(bdtrc(ranks - 1, len(sizes), chances).min() < level / len(ranks))

    @property
    def is_untidy(self) -> bool:
        """Whether the noise is clearly uneven, heavy-tailed, or more than its family allows."""
        problem = self.solution.problem
        is_binary = problem.loss.has_link and problem.loss.has_weak_rows(problem.y, self.given)
        if is_binary or not self.says_enough:
            return False
        even = self.even_variance
        if problem.loss.known_dispersion:
            return self._may_vary or self.is_heavy_tailed(even)
        return (
            self.is_heavy_tailed(even)
            or self._varies_by_place(even)
            or clearest(self.clipped(even), self._variables, LEVEL) is not None
        )

    def variance(self, only_weights: bool) -> tuple[Array, tuple[str, ...]]:
        """Fit the variance function by forward selection; also name its variables."""
        variance, chosen = np.full(len(self.rows), self.even_variance), dict[str, Array]()
        if not self._may_vary:
            return variance, ()
        variables = {k: v for k, v in self._variables.items() if k == WEIGHTS or not only_weights}
        if not only_weights and self._varies_by_place(variance):
            places = self.design.coordinates[:, self.rows]
            boxes = noise_boxes(self._squares[1], places, self.encoder.unordered)
            if boxes.any():
                chosen[COORDINATES] = boxes
                variance = fit_variance(self.clipped, [boxes], variance)
        while len(chosen) < MOST_VARIABLES:
            others = {name: v for name, v in variables.items() if name not in chosen}
            if (name := clearest(self.clipped(variance), others, LEVEL)) is None:
                break
            chosen[name] = others[name]
            variance = fit_variance(self.clipped, list(chosen.values()), variance)
        known = self.solution.problem.loss.known_dispersion
        return variance.clip(1) if known else variance, tuple(chosen)


def fitted_values(solution: Solution, design: Design) -> Array:
    """Return the linear predictor up to a scale, rounded so that no residual breaks its ties."""
    problem, fitted = solution.problem, solution.eta
    if not problem.loss.has_link:  # Its response is one piece's residual.
        fitted = design.table[:, -1] - problem.scale * (problem.y - fitted)
    size = np.ptp(fitted) + 1e-6 * np.abs(design.table[:, -1]).max()
    return np.round((fitted - fitted[0]) / size, 7)


FEW = 0.05  # Of the rows, at each end of a column.
FEWEST_TO_SCREEN = 10
WILD_GAP = 5.0  # In ranges of the other rows.
OUTLIER_RARITY = 10  # Chance gives an outlier in one data set of so many.
LEVERAGE = 0.15  # With less in all its rows, a piece cannot hide an outlier.
JUMP = 10  # A row that fits one neighbour this much worse than another lies on a jump.


def tame_limits(table: Array) -> Array:
    """Return by column the limits beyond which its few values past a wide gap lie, or infinity."""
    limits, n = np.array([[-np.inf], [np.inf]]).repeat(table.shape[1], axis=1), len(table)
    if n < FEWEST_TO_SCREEN:
        return limits
    sample, few = np.sort(table[:: n // 1000 + 1], axis=0), max(int(FEW * n), 1)
    low, high = sample[[len(sample) // 10, -1 - len(sample) // 10]]
    beyond = np.abs(np.array(_extremes(table)) - (high, low)).max(axis=0)
    # Beside a column that is nearly constant, as a rare dummy is, any value would be far.
    for column in np.flatnonzero((beyond > WILD_GAP * (high - low)) & (high > low)):
        ordered = np.sort(table[:, column])
        for side, (sign, values) in enumerate([(-1, -ordered[::-1]), (1, ordered)]):
            inner, outer = values[-few - 1 : -1], values[-few:]
            if len(gaps := np.flatnonzero(outer - inner > WILD_GAP * (inner - values[few]))):
                limits[side, column] = sign * inner[gaps[0]]
    return limits


def _extremes(table: Array) -> list[Array]:
    """Return each column's least and greatest value. NumPy is slow along short rows."""
    whole = len(table) // 256 * 256
    wide = table[:whole].reshape(-1, 256 * table.shape[1])
    least, greatest = wide.min(axis=0, initial=np.inf), wide.max(axis=0, initial=-np.inf)
    least, greatest = (np.r_[v.reshape(256, -1), table[whole:]] for v in (least, greatest))
    return [least.min(axis=0), greatest.max(axis=0)]


def fragile_pieces(solution: Solution) -> dict[int, Array]:
    """Return the rows of each piece in which one has the leverage to hide its own error."""
    problem, found = solution.problem, {}
    weighted = problem.x[:, : problem.own] * problem.errors.roots[:, None]
    ridge = 1e-10 * np.eye(problem.own)
    for piece, rows in enumerate(rows_by_piece(solution.labels, solution.pieces)):
        x = weighted.take(rows, axis=0)
        gram = x.T @ x
        inverse = np.linalg.inv(gram + ridge * (gram.trace() + 1e-100))
        if np.einsum("ij,ij->i", x @ inverse, x).max(initial=0) >= LEVERAGE:
            found[piece] = rows
    return found


def lone_rows(
    solution: Solution, partition: Partition, fragile: dict[int, Array], piece_penalty: float
) -> list[int]:
    """List the one or two outliers without which a `fragile` piece would not earn its penalty.

    Such a piece fits them, so they are judged by its neighbours' fits.
    """
    problem, found = solution.problem, []
    variance = solution.dispersion(max(solution.degrees, 1))
    bar = chdtri(1, 1 / (OUTLIER_RARITY * len(problem.y))) * variance
    sizes = np.bincount(solution.labels, minlength=solution.pieces)
    below, above, _ = neighbours(*partition.own_ranks())
    for piece, rows in fragile.items():
        others = np.r_[above[below == piece], below[above == piece]]
        others = others[sizes[others] >= problem.own]  # A smaller one has no fit to go by.
        if not len(others):
            continue
        y, w, x = problem.y[rows], problem.weights[rows], problem.x[rows]
        changes = solution.coefficients[others] - solution.coefficients[piece]
        etas = solution.eta[rows] + changes @ x.T
        costs = np.array([problem.loss.deviances(y, eta, w) for eta in etas])
        nearest = int(costs.sum(axis=1).argmin())
        if len(rows) < problem.own and costs.sum(axis=1).max() > JUMP * costs[nearest].sum():
            continue  # It joins two lines that differ, and so rests on all their rows.
        residuals, weights = problem.loss.search_residuals(y, etas[nearest], w)
        roots, worst = np.sqrt(weights), np.argsort(-costs[nearest])[:2]
        for count, row in enumerate(worst, 1):
            if not bar < costs[nearest, row] < np.inf:
                break
            roots[row] = 0.0
            own = x[:, : problem.own] * roots[:, None]
            basis = qr.orthonormal(own, np.linalg.norm(own, axis=0))[0]
            rest = np.sum((residuals * roots @ basis) ** 2)
            # A third row nearly as far out makes a pulse.
            if rest < min(costs[nearest, row] / count**2, piece_penalty * variance):
                found += rows[worst[:count]].tolist()
                break
    return found


class DesignEffect(NamedTuple):
    """The design effect: how many times more a cut gains by chance than among independent rows."""

    slopes: float = 1.0
    level: float = 1.0
    """Errors that persist often move a piece's level far more than its slopes; never less."""
    discount: float = 1.0
    """The share of both that the penalty needs, since fewer cuts part whole clusters."""

    @property
    def on_penalty(self) -> tuple[float, float]:
        """The factors on the penalty, for slopes and for levels."""
        return max(self.discount * self.slopes, 1.0), max(self.discount * self.level, 1.0)


@dataclass(frozen=True)
class SearchAdjustments:
    """What a search allows for: a design effect, weights and a correlation.

    They change the search, and what is said of its cuts. The reported fit ignores them.
    """

    design_effect: DesignEffect = field(default_factory=DesignEffect)
    factor: str | None = None
    """The absorbed factor that gave the design effect's clusters, unless `cov_type` did."""
    weights: SearchWeights = field(default_factory=SearchWeights)
    correlation: Structure | None = None
    """The terms that "auto" chose the pieces under, if the caller has named another fit."""

    def applied(self, design: Design, search: Settings) -> tuple[Design, Settings]:
        """Return the rows and the settings of a search with these adjustments."""
        if not search.n_pieces:
            slopes, level = self.design_effect.on_penalty
            if search.sigma:  # Only the plain search takes that, and it cannot tell the two apart.
                slopes = level
            search = replace(search, penalty=search.penalty * slopes, level_share=slopes / level)
        return self.weights.applied(design), search
