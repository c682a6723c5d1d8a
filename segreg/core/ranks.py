"""Coordinates as dense ranks, which is all that the search sees of them."""

import numpy as np

from segreg.core.jit import Array, kernel, unsigned
from segreg.core.workers import SERIAL, Workers

FEW_ROWS = 1000  # Not worth compiling for.


def dense_ranks(coordinates: Array, workers: Workers = SERIAL) -> tuple[Array, list[Array]]:
    """Rank each row of `coordinates` (axes by rows) from 0; also return its distinct values."""
    ranks = np.empty(coordinates.shape, np.int32)

    def rank(axis: int) -> Array:
        order = np.argsort(coordinates[axis])
        ordered = coordinates[axis].take(order)
        new = np.r_[True, ordered[1:] != ordered[:-1]]
        if new.all():
            ranks[axis][order] = np.arange(len(order), dtype=np.int32)
            return ordered
        ranks[axis][order] = np.cumsum(new, dtype=np.int32) - 1
        return ordered[new]

    return ranks, workers.map(rank, range(len(coordinates)))


def ranks_of(values: list[Array], corners: Array) -> Array:
    """Return, for corners in the user's units (boxes by axes), the first rank at or above each."""
    return np.column_stack([np.searchsorted(v, c) for v, c in zip(values, corners.T, strict=True)])


def on_lines(lines: list[Array], corners: Array) -> Array:
    """Turn corners given as numbers of lines into the lines' positions."""
    return np.array([line[corner] for line, corner in zip(lines, corners.T, strict=True)]).T


def midway(below: Array, above: Array) -> Array:
    """Return cuts that send `below` down and `above` up, even if they are adjacent floats."""
    middle = below / 2 + above / 2
    return np.where(middle > below, middle, above)


def group(keys: Array, size: int) -> tuple[Array, Array]:
    """Sort stably by integer keys under `size`: key k has `order[start[k]:start[k + 1]]`."""
    if len(keys) < FEW_ROWS:
        start = np.bincount(keys + 1, minlength=size + 1).cumsum(dtype=np.int32)
        return keys.argsort(kind="stable").astype(np.int32), start
    order, start = np.empty(len(keys), np.int32), np.zeros(size + 2, np.int32)
    _counting_sort(np.array(keys, np.int32), order, start)
    return order, start[:-1]


def sort_rows(keys: Array | list[Array]) -> Array:
    """Return `np.lexsort(keys)`, quickly where the last keys leave few ties."""
    first, *others = [key for key in keys[::-1] if np.ptp(key)] or [keys[0]]
    order = np.argsort(first)
    ordered = first.take(order)
    same = ordered[1:] == ordered[:-1]
    tied = np.flatnonzero(np.r_[same, False] | np.r_[False, same])
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([key[rows] for key in [*others[::-1], first]])]
    return order


def rows_by_piece(labels: Array, pieces: int) -> list[Array]:
    """List each piece's rows, in their order in the data."""
    order, start = group(labels, pieces)
    return np.split(order, start[1:-1])


@kernel
def _counting_sort(keys: Array, order: Array, start: Array) -> None:
    """Fill `order` (by row) and `start` (by key, with a spare slot) for `group`."""
    for i in range(len(keys)):
        start[unsigned(keys[i] + 2)] += 1
    for k in range(1, len(start)):
        start[k] += start[k - 1]
    for i in range(len(keys)):
        slot = unsigned(keys[i] + 1)
        order[unsigned(start[slot])] = i
        start[slot] += 1


def whole_groups(groups: Array, rows: int, fewest: int) -> Array:
    """Choose about so many `rows`, in at least the `fewest` whole groups."""
    sizes = np.bincount(groups)
    order = np.random.default_rng(0).permutation(np.flatnonzero(sizes))
    chosen = np.zeros(len(sizes), bool)
    chosen[order[: max(int(np.searchsorted(sizes[order].cumsum(), rows)), fewest)]] = True
    return np.flatnonzero(chosen[groups])


def is_nested(inner: Array, outer: Array) -> bool:
    """Tell whether each of the `inner` groups of rows lies within one of the `outer`."""
    lookup = np.zeros(inner.max(initial=0) + 1, outer.dtype)
    lookup[inner] = outer
    return bool((lookup[inner] == outer).all())


def offsets(lengths: Array | list[int]) -> Array:
    """Return where each of some lists, kept end to end, starts; and where the last one ends."""
    start = np.zeros(len(lengths) + 1, np.intp)
    np.add.accumulate(lengths, out=start[1:])
    return start


def owners(lengths: Array) -> Array:
    """Return for each element of some lists, kept end to end, the list that it is in."""
    return np.arange(len(lengths)).repeat(lengths)


def ranges(first: Array | int, lengths: Array) -> Array:
    """Return the runs of numbers that begin at `first`, end to end."""
    shifts = (first - lengths.cumsum() + lengths).repeat(lengths)
    return shifts + np.arange(len(shifts))


def is_first(ordered: Array) -> Array:
    """Mark the first of each run of equal values."""
    marks = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=marks[1:])
    return marks
