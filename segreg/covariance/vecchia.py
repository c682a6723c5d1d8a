"""The inverse Q of the errors' correlation matrix, as Vecchia's sparse approximation.

r'Qr has two parts. *Between* places it sums the squared innovations: what is left of each place's
mean after regressing it on its earlier neighbours. *Within* places it sums the squared deviations
from those means. With no axes, as for `group(...)`, or with all earlier places, it is exact.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from segreg.core import moments
from segreg.core.jit import Array, aligned_zeros, inner_kernel, kernel, unsigned
from segreg.core.sparse import combined_squares, scale_rows
from segreg.core.workers import SERIAL, Workers, blocks
from segreg.covariance.places import Grouping, Places

BATCH_NUMBERS = 40_000  # Stays in cache.
THREAD_NUMBERS = 400_000  # Worth a thread.
LEAST_VARIANCE = 1e-13
FAR = 40.0  # In ranges: independent, to rounding error.


class Parameters(NamedTuple):
    """The parameters of an exponential field with a nugget.

    Errors have the covariance `variance * (1 - nugget) * exp(-d)` within a unit.
    """

    ranges: Array
    """By axis, as shares of the data's extent; d is the distance in these."""
    nugget: float
    variance: float = 1.0

    def variance_within(self, places: Places) -> float:
        """Return the variance of rows about their place's value."""
        lost = -np.expm1(-np.sqrt(2 * (places.typical_spread / self.ranges**2).sum()))
        return self.variance * max(float(self.nugget + (1 - self.nugget) * lost), LEAST_VARIANCE)

    def likeness(self, places: int) -> float:
        """Return the correlation of neighbours among so many evenly spread places."""
        step = places ** (-1 / len(self.ranges))
        return float((1 - self.nugget) * np.exp(-step / self.ranges.min()))


def condition(
    places: Places, index: Array, parameters: Parameters, workers: Workers = SERIAL
) -> tuple[Array, Array]:
    """Regress the last place in each line of `index` on the others, where -1 is none.

    Returns the coefficients, lines by neighbours, and the variance that is left.
    """
    size, share = index.shape[1], 1 - parameters.nugget
    points, spread, axes = places.bent
    scale = 1 / parameters.ranges[axes]
    coefficients, variance = np.empty((len(index), size - 1)), np.empty(len(index))
    pairs, floor = moments.width(size) - 1, np.zeros(size)
    # An odd number of cache lines, or a lane's numbers would evict each other.
    lanes = min(max(BATCH_NUMBERS // pairs, 64), len(index) + 15) // 16 * 16 + 8
    own_variance = parameters.nugget / share / places.count

    def solve(parts: list[slice]) -> None:
        batch, solved = moments.new_batch(size, lanes), aligned_zeros(size - 1, lanes)
        gathered = aligned_zeros((points.shape[1] + 1) * size, lanes).reshape(-1, size, lanes)
        for part in parts:
            own, used = index[part], part.stop - part.start
            _correlations(points, spread, own_variance, scale, own, gathered, batch)
            moments.eliminate(batch, used, floor)
            moments.back_substitute(batch, used, solved)
            coefficients[part], variance[part] = solved.T[:used], batch[-2, :used]

    parts = blocks(len(index), lanes)
    threads = min(workers.threads, pairs * len(index) // THREAD_NUMBERS + 1)
    workers.map(solve, [parts[turn::threads] for turn in range(threads)])
    variance = parameters.variance * np.maximum(share * variance, LEAST_VARIANCE)
    return coefficients * (index[:, :-1] >= 0), variance


@inner_kernel
def _fade(batch: Array, line: int) -> None:
    """Replace a line of squared distances d^2 by exp(-d), to 1e-15.

    The library's exp cannot use SIMD, and takes three times as long.
    """
    for b in range(batch.shape[1]):
        x = np.sqrt(batch[line, b] if batch[line, b] < FAR**2 else FAR**2) * (-1 / 256)
        tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
        batch[line, b] = x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    for b in range(batch.shape[1]):
        rise = batch[line, b]
        for _ in range(8):  # Squaring 1 + rise in this form keeps the digits.
            rise *= 2 + rise
        batch[line, b] = 1 + rise


@kernel
def _correlations(
    points: Array,
    spread: Array,
    own_variance: Array,
    scale: Array,
    index: Array,
    gathered: Array,
    batch: Array,
) -> None:
    """Write the covariances of line b of `index` to lane b of `batch`, at a field's variance of 1.

    `points` and `spread` are places by axes, and `scale` has the inverse ranges. Between cells the
    distance is the root mean square over their rows. `gathered` is scratch: the scaled points and
    then their spread, by places by lanes.
    """
    axes, size, lanes = points.shape[1], index.shape[1], batch.shape[1]
    for b in range(len(index)):
        for j in range(size):
            place = index[b, j]
            gathered[axes, j, b] = 0.0 if place >= 0 else FAR**2
            for axis in range(axes):
                gathered[axis, j, b] = points[place, axis] * scale[axis]
                gathered[axes, j, b] += spread[place, axis] * scale[axis] ** 2
    at = 0
    for j in range(size):
        for k in range(j, size):
            pair = unsigned(at)
            for b in range(lanes):
                batch[pair, b] = gathered[axes, j, b] + gathered[axes, k, b]
            for axis in range(axes):
                for b in range(lanes):
                    step = gathered[axis, j, b] - gathered[axis, k, b]
                    batch[pair, b] += step * step
            _fade(batch, pair)
            for b in range(len(index) if j == k else 0):
                batch[pair, b] += own_variance[index[b, j]]
            at += 1
    for b in range(lanes):
        batch[at, b] = np.inf


NEGLIGIBLE = 1e-9  # In a series most neighbours' slopes are, and sums are quicker without them.


class Labelled(NamedTuple):
    """Rows `[X y]` with their pieces. Piece k's terms are columns 1 + k p on of a joint matrix."""

    z: Array
    labels: Array
    sums: Array
    """Places by the columns of z."""
    whole: Array
    """By place: the piece that has all its rows, or -1."""
    pieces: int

    @property
    def size(self) -> int:
        """The columns of a joint matrix: y, then every piece's terms."""
        return 1 + self.pieces * (self.z.shape[1] - 1)


def label_rows(grouping: Grouping, z: Array, labels: Array, pieces: int) -> Labelled:
    """Note which places lie wholly in one piece."""
    whole = labels[grouping.members[grouping.start[:-1]]]
    if grouping.repeats:
        whole[grouping.of_row[whole[grouping.of_row] != labels]] = -1
    return Labelled(z, labels, grouping.sums(z), whole, pieces)


@dataclass(frozen=True, eq=False)
class Precision:
    """Vecchia's precision matrix Q, held as the innovations' coefficients and variances.

    Innovation i is `coefficients[i] @ (the places' sums)[index[i]]`.
    """

    grouping: Grouping
    index: Array
    """Innovations by places, ending with its own; -1 is none. Usually there is one per place."""
    coefficients: Array
    between: Array
    """Each innovation's inverse variance."""
    within: Array
    """By place: the inverse variance of its rows about it; 0 if it has one."""

    @cached_property
    def log_determinant(self) -> float:
        """The log-determinant of the correlation matrix."""
        between = np.log(self.grouping.places.count).sum() - np.log(self.between).sum()
        if not self.grouping.repeats:
            return float(between)
        sizes = self.grouping.sizes
        return float(between - (sizes[sizes > 1] - 1) @ np.log(self.within[sizes > 1]))

    def diagonal(self) -> Array:
        """Return the diagonal of Q."""
        grouping, matrix = self.grouping, self.innovations
        by_place = self.between @ matrix.multiply(matrix) - self.within / grouping.places.count
        place = grouping.of_row
        return grouping.load(grouping.load(by_place[place])) + self.within[place]

    def reweighted(self, weights: Array | float) -> "Precision":
        """Return the precision with each place's part multiplied by a weight."""
        return replace(self, between=self.between * weights, within=self.within * weights)

    @cached_property
    def innovations(self) -> sparse.csr_array:
        """The `coefficients`, innovations by places."""
        start = np.arange(len(self.index) + 1, dtype=np.int32) * self.index.shape[1]
        index = np.maximum(self.index, 0)
        shape = len(index), len(self.within)
        matrix = sparse.csr_array((self.coefficients.flatten(), index.ravel(), start), shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.innovations.T.tocsr()

    def whiten(self, values: Array) -> Array:
        """Return Wv for values that are rows by columns, where W is square and W'W = Q."""
        sums, count = self.grouping.sums(values), self.grouping.places.count[:, None]
        between = self.innovations @ sums * np.sqrt(self.between[:, None] / count)
        return self._by_row(values, sums, between, np.sqrt(self.within))

    def whiten_transposed(self, values: Array) -> Array:
        """Return W'v."""
        sums, count = self.grouping.sums(values), self.grouping.places.count[:, None]
        between = self._transposed @ (sums * np.sqrt(self.between[:, None] / count))
        return self._by_row(values, sums, between, np.sqrt(self.within))

    def times(self, values: Array) -> Array:
        """Return Qv."""
        sums = self.grouping.sums(values)
        between = self._transposed @ (self.innovations @ sums * self.between[:, None])
        return self._by_row(values, sums, between, self.within)

    def times_sparse(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return Q times a sparse matrix."""
        grouping, sums = self.grouping, self.grouping.sums(matrix)
        by_place = self._transposed @ scale_rows(self.innovations @ sums, self.between)
        if not grouping.repeats:
            return grouping.load(by_place[grouping.of_row])
        by_place = by_place - scale_rows(sums, self.within / grouping.places.count)
        within = scale_rows(matrix, self.within[grouping.of_row])
        return grouping.load(by_place[grouping.of_row]) + within

    def whiten_by_place(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, Array]:
        """Return W times a matrix as two parts by place.

        A row of it is its place's line of the first times its load, plus itself times the second.
        """
        sums, count = self.grouping.sums(matrix), self.grouping.places.count
        between = scale_rows(self.innovations @ sums, np.sqrt(self.between / count))
        scale = np.sqrt(self.within)
        return between - scale_rows(sums, scale / count), scale

    def factors(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return F times a matrix, where Q is F' diag(factor_weights) F."""
        sums = self.grouping.sums(matrix)
        innovations = self.innovations @ sums
        if not self.grouping.repeats:
            return innovations
        return sparse.vstack([innovations, sums, matrix], format="csr")

    @property
    def factor_weights(self) -> Array:
        """The weights of the innovations and, if places repeat, of the places' sums and rows."""
        if not self.grouping.repeats:
            return self.between
        count, place = self.grouping.places.count, self.grouping.of_row
        return np.r_[self.between, -self.within / count, self.within[place]]

    def _by_row(self, values: Array, sums: Array, between: Array, scale: Array) -> Array:
        place, count = self.grouping.of_row, self.grouping.places.count
        if not self.grouping.repeats:
            return self.grouping.load(between.take(place, axis=0))
        by_place = between - sums * (scale / count)[:, None]
        return self.grouping.load(by_place.take(place, axis=0)) + values * scale[place, None]

    def running(self, rows: Array, values: Array) -> Array:
        """For each of `rows` in turn, sum Q[row, other] * value over those before, and half itself.

        So v'Qv over the first m of them is twice the sum of m products of `values` with this.
        """
        columns, result = self._transposed, np.zeros(values.shape)
        scratch = np.zeros((2, len(self.within), values.shape[1]))
        matrix = columns.indptr, columns.indices, columns.data
        weights = self.between, self.within, self.grouping.places.count
        lines = self.grouping.of_row.take(rows), self.grouping.load(np.ones(len(rows)), rows)
        _run(matrix, weights, lines, np.ascontiguousarray(values), scratch, result)
        return result

    def cross_between(self, sums: sparse.csr_array) -> Array:
        """Return the innovations' part of M'QM, given the places' `sums` of M."""
        return combined_squares(sums, self.index, self.coefficients, self.between)

    def gram(self, rows: Labelled) -> Array:
        """Return the joint matrix [y Z]'Q[y Z], where Z has each piece's own copy of the terms."""
        between = self._sum_outer(rows, self.index, self.coefficients, self.between)
        return between + self._gram_within(rows)

    def _gram_within(self, rows: Labelled) -> Array:
        """Return the cross products of the rows' deviations from their places' means."""
        grouping, terms = self.grouping, rows.z.shape[1] - 1
        if not grouping.repeats:
            return np.zeros((rows.size, rows.size))
        places, count = np.flatnonzero(grouping.sizes > 1), grouping.places.count
        index, weights = places[:, None].astype(np.int32), -self.within[places] / count[places]
        gram = self._sum_outer(rows, index, np.ones(index.shape), weights)
        z = rows.z * np.sqrt(self.within[grouping.of_row, None])
        squares = moments.unpack(moments.cell_moments(z, rows.labels, rows.pieces))
        at = np.c_[np.arange(1, rows.size).reshape(-1, terms), np.zeros(rows.pieces, int)]
        np.add.at(gram, (at[:, :, None], at[:, None]), squares)
        return gram

    def _sum_outer(
        self, rows: Labelled, index: Array, coefficients: Array, weights: Array
    ) -> Array:
        gram, grouping = np.zeros((rows.size, rows.size)), self.grouping
        scratch = np.zeros(rows.size), np.zeros(rows.pieces, bool), np.empty(rows.size, np.intp)
        members = grouping.start, grouping.members
        if grouping.repeats:
            rows = rows._replace(z=grouping.load(rows.z))
        _add_outer(rows, members, (index, coefficients, weights), scratch, gram)
        return gram + gram.T


def make_precision(
    grouping: Grouping, index: Array, parameters: Parameters, workers: Workers = SERIAL
) -> Precision:
    """Work out the innovation of the last place in each line of `index`."""
    places = grouping.places
    slopes, variance = condition(places, index, parameters, workers)
    coefficients = np.empty(index.shape)
    coefficients[:, :-1], coefficients[:, -1] = -slopes * (np.abs(slopes) > NEGLIGIBLE), 1.0
    if grouping.repeats or grouping.loads is not None:
        coefficients /= places.count[index]
    within = (grouping.sizes > 1) / parameters.variance_within(places)
    return Precision(grouping, index, coefficients, 1 / variance, within)


@kernel
def _run(
    matrix: tuple[Array, Array, Array],
    weights: tuple[Array, Array, Array],
    lines: tuple[Array, Array],
    values: Array,
    scratch: Array,
    result: Array,
) -> None:
    """Fill `result` for `Precision.running`; it and `values` have a line for each row.

    `matrix` is the innovations' coefficients by place, and `lines` the rows' places and loads.
    `scratch` holds the running innovations, and the running sums of the places.
    """
    (start, innovations, coefficients), (between, within, count) = matrix, weights
    places, loads = lines
    for j in range(len(places)):
        place = unsigned(places[j])
        load, own = loads[j], -within[place] / count[place]
        for c in range(values.shape[1]):
            result[j, c] = own * scratch[1, place, c]
            scratch[1, place, c] += load * values[j, c]
        for entry in range(start[place], start[places[j] + 1]):
            i, coefficient = unsigned(innovations[unsigned(entry)]), coefficients[unsigned(entry)]
            weighted, step = between[i] * coefficient, load * coefficient
            own += weighted * coefficient
            for c in range(values.shape[1]):
                before = scratch[0, i, c]
                scratch[0, i, c] = before + step * values[j, c]
                result[j, c] += weighted * before
        for c in range(values.shape[1]):
            result[j, c] = load * result[j, c] + (load**2 * own + within[place]) * values[j, c] / 2


@kernel
def _add_outer(
    rows: Labelled,
    members: tuple[Array, Array],
    lines: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
    gram: Array,
) -> None:
    """Add to `gram` the weighted outer product of each combination of places' sums of [y Z].

    Each pair of columns is added once, in either order.

    `members` is a `Grouping`'s start and members. `lines` is the combinations' places, their
    coefficients and their weights. `scratch` is one combination, whether each piece is in it, and
    its columns that are not zero.
    """
    z, labels, sums, whole, _ = rows
    (start, order), (index, coefficients, weights), (vector, seen, used) = members, lines, scratch
    terms = z.shape[1] - 1
    for line in range(len(index)):
        used[0], count = 0, 1
        for a in range(index.shape[1]):
            place, coefficient = index[line, a], coefficients[line, a]
            if coefficient == 0:
                continue
            piece = whole[unsigned(place)]
            mixed = piece < 0
            vector[0] += coefficient * sums[unsigned(place), terms]
            for step in range(start[place + 1] - start[place] if mixed else 1):
                row = 0
                if mixed:
                    row = order[start[place] + step]
                    piece = labels[row]
                first = 1 + piece * terms
                if not seen[unsigned(piece)]:
                    seen[unsigned(piece)] = True
                    for c in range(terms):
                        used[count + c] = first + c
                    count += terms
                for c in range(terms):
                    value = z[unsigned(row), c] if mixed else sums[unsigned(place), c]
                    vector[unsigned(first + c)] += coefficient * value
        for a in range(count):
            column = unsigned(used[a])
            weighted = weights[line] * vector[column]
            gram[column, column] += weighted * vector[column] / 2
            for b in range(a):
                gram[column, unsigned(used[b])] += weighted * vector[unsigned(used[b])]
        for a in range(count):
            vector[unsigned(used[a])] = 0.0
        for a in range(1, count, terms):
            seen[(used[a] - 1) // terms] = False
