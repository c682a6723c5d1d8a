"""The paper's tree of dyadic cells, with the least-squares fit of every cell."""

from dataclasses import dataclass

import numpy as np

from segreg.core import moments
from segreg.core.jit import ZERO, Array, inner_kernel, kernel
from segreg.core.moments import add_row, eliminate
from segreg.core.partition import Partition
from segreg.core.workers import SERIAL, Workers, blocks


@dataclass(frozen=True)
class Curve:
    """The rows along a Z-order curve, on which every cell is a run."""

    order: Array
    codes: Array
    """Axes by rows in their original order. The bits say up or down at each depth."""
    shared: Array
    """The depth of the smallest cell that holds a row and the one before it; -1 at both ends."""
    depth: int


@dataclass(frozen=True)
class Cells:
    """Every cell of two or more rows. A chain of cells that hold the same rows is one entry."""

    parent: Array
    height: Array
    """How many cells of the chain have children, so how often it can be merged."""
    divides: Array
    """The chain ends in several children, not in one cell at the greatest depth."""
    first: Array
    """Where its rows begin on the curve."""
    rows: Array
    rank: Array
    rss: Array


def trace_curve(ranks: Array, sizes: list[int], workers: Workers = SERIAL) -> Curve:
    """Order the rows by cell, halving the box [0, m] on every axis ceil(log2 n) times."""
    axes, n = ranks.shape
    depth = (n - 1).bit_length()
    per_word = 52 // axes  # So that a word's highest bit can be read from a float's exponent.
    starts = range(0, max(depth, 1), per_word)
    codes, words = np.empty_like(ranks), np.zeros((len(starts), n), np.int64)
    chunk = min(per_word, 10)
    bits = np.arange(1 << chunk)[:, None] >> np.arange(chunk) & 1
    spread = bits @ (1 << axes * np.arange(chunk))

    def interleave(part: slice) -> None:
        for axis in range(axes):
            code = ((ranks[axis, part] + np.int64(1)) << depth) // sizes[axis]
            codes[axis, part] = code = np.minimum(code, (1 << depth) - 1)
            for word, start in zip(words, starts, strict=True):
                levels = min(per_word, depth - start)
                mine = code >> (depth - start - levels) & ((1 << levels) - 1)
                for low in range(0, levels, chunk):
                    digits = spread.take(mine >> low & ((1 << chunk) - 1))
                    word[part] |= digits << (low * axes + axes - 1 - axis)

    workers.map(interleave, blocks(n, 1 << 15))
    order = np.argsort(words[0]) if len(words) == 1 else np.lexsort(words[::-1])
    shared = np.full(n + 1, depth, np.int8)
    shared[[0, n]] = -1

    def compare(part: slice) -> None:
        for word, start in reversed(list(zip(words, starts, strict=True))):
            ordered = word.take(order[part.start : part.stop + 1])
            highest = np.frexp(ordered[1:] ^ ordered[:-1])[1]
            level = min(start + per_word, depth) - 1 - (highest - 1) // axes
            np.copyto(shared[part.start + 1 : part.stop + 1], level, "unsafe", where=highest > 0)

    workers.map(compare, blocks(n - 1, 1 << 15))
    return Curve(order, codes, shared, depth)


def fit_cells(z: Array, curve: Curve, workers: Workers = SERIAL) -> Cells:
    """Find and fit the cells; `z` has its rows in the curve's order."""
    n, columns = z.shape
    parent, first, rows = (np.empty(n, np.int32) for _ in range(3))
    height, divides = np.empty(n, np.int8), np.empty(n, bool)
    stack = np.empty((curve.depth + 2, 3), np.intp)
    links = np.empty(n, np.int32)
    count = _link_cells(
        curve.shared, curve.depth, stack, parent, height, divides, first, rows, links
    )
    parent, height, first, rows = parent[:count], height[:count], first[:count], rows[:count]
    rss, rank = np.empty(count), np.empty(count, np.int16)

    def fit(cells: tuple[int, int]) -> None:
        sums = np.zeros((curve.depth + 3, moments.width(columns)))
        batch, floor = moments.new_batch(columns), np.zeros(columns)
        spans = np.empty((curve.depth + 3, 3), np.intp)
        _fit_cells(z, (parent, first, rows), *cells, sums, spans, batch, floor, rss, rank)

    # Cells are numbered children first, so a range of them needs only its own rows again.
    workers.map(fit, [(part.start, part.stop) for part in blocks(count, max(count // 2 + 1, 9999))])
    return Cells(parent, height, divides[:count], first, rows, rank, rss)


@kernel
def _link_cells(
    shared: Array,
    depth: int,
    stack: Array,
    parent: Array,
    height: Array,
    divides: Array,
    first: Array,
    rows: Array,
    links: Array,
) -> int:
    """Read the cells off the shared depths, numbering children first; return their number.

    `shared` and `depth` are a `Curve`'s; `parent` to `rows` are filled as in `Cells`.
    A line of `stack` holds an open cell's depth, its first row, and its latest finished child.
    `links` chains each finished child to the one before it.
    """
    count = top = 0
    stack[0, 0], stack[0, 1], stack[0, 2] = -1, 0, -1
    for i in range(1, len(shared)):
        start, closed = i - 1, -1
        while stack[top, 0] > shared[i]:
            level, start, child = stack[top, 0], stack[top, 1], stack[top, 2]
            top -= 1
            if closed >= 0:
                parent[closed] = count
            while child >= 0:
                parent[child] = count
                child = links[child]
            above = stack[top, 0] if stack[top, 0] > shared[i] else shared[i]
            height[count], divides[count] = level - above - (level == depth), level < depth
            parent[count], first[count], rows[count] = -1, start, i - start
            closed = count
            count += 1
        if stack[top, 0] < shared[i]:
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2] = shared[i], start, -1
        if closed >= 0:
            links[closed] = stack[top, 2]
            stack[top, 2] = closed
    return count


@kernel
def _fit_cells(
    z: Array,
    tree: tuple[Array, Array, Array],
    begin: int,
    end: int,
    sums: Array,
    spans: Array,
    batch: Array,
    floor: Array,
    rss: Array,
    rank: Array,
) -> None:
    """Fit cells `begin` to `end`, summing each from its children's moments and its other rows.

    z is in the curve's order. `tree` is `Cells`' parent, first and rows; `rss` and `rank` are
    filled by cell. `batch` and `floor` are for `eliminate`.
    `sums` and `spans` are a stack of unfinished cells: moments, and (cell, first row, end row).
    """
    parent, first, rows = tree
    size, top, lanes = sums.shape[1], ZERO, ZERO
    spans[0, 0] = -2
    for cell in range(begin, end):
        start, stop = first[cell] + ZERO, first[cell] + rows[cell] + ZERO
        if spans[top, 0] != cell:
            top += 1
            spans[top, 1] = spans[top, 2] = start
            for k in range(size):
                sums[top, k] = 0.0
        _add_rows(z, start, spans[top, 1], sums, top)
        _add_rows(z, spans[top, 2], stop, sums, top)
        for k in range(size):
            batch[k, lanes] = sums[top, k]
        lanes += 1
        if lanes == batch.shape[1] or cell == end - 1:
            eliminate(batch, lanes, floor)
            for b in range(lanes):
                rss[cell + 1 - lanes + b], rank[cell + 1 - lanes + b] = batch[-2, b], batch[-1, b]
            lanes = 0
        if spans[top - 1, 0] == parent[cell]:
            top -= 1
            _add_rows(z, spans[top, 2], start, sums, top)
            for k in range(size):
                sums[top, k] += sums[top + 1, k]
        else:
            spans[top, 0], spans[top, 1] = parent[cell], start
        spans[top, 2] = stop


@inner_kernel
def _add_rows(z: Array, start: int, stop: int, sums: Array, slot: int) -> None:
    """Add the moments of rows `start` to `stop` of z to `sums[slot]`."""
    for row in range(start, stop):
        add_row(sums, slot, z, row, 1.0, 1.0)


def leaf_starts(cells: Cells, split: Array) -> Array:
    """Return the position on the curve at which each leaf begins."""
    if not split.any():
        return np.zeros(1, np.intp)
    leaves = np.flatnonzero(~split & split[cells.parent])
    # A row begins a leaf unless it lies inside a merged cell, after that cell's first row.
    inside = np.zeros(cells.rows[-1] + 1, np.int8)
    inside[cells.first[leaves] + 1] = 1
    inside[cells.first[leaves] + cells.rows[leaves]] = -1
    return np.flatnonzero(np.cumsum(inside[:-1], dtype=np.int8) == 0)


def cut_tree(curve: Curve, sizes: list[int], starts: Array) -> Partition:
    """Write each split one axis at a time, skipping cuts with an empty side."""
    codes = curve.codes[:, curve.order[starts]]
    # Neighbouring leaves part at the highest bit in which they differ, on the first such axis.
    bits = np.frexp(codes[:, 1:] ^ codes[:, :-1])[1]
    axis, bit = bits.argmax(axis=0), bits.max(axis=0).astype(np.int64) - 1
    midpoint = (codes[axis, np.arange(1, len(starts))] >> bit << bit) * np.array(sizes)[axis]
    position = -(-midpoint >> curve.depth) - 1  # The least rank at or above it, counted from 0.
    urgency = bit * len(sizes) - axis

    cuts: list[list[float]] = []
    pending = [(0, len(starts), [0.0], 0)]
    while pending:
        first, end, parent, slot = pending.pop()
        if end - first == 1:
            parent[slot] = ~first
            continue
        gap = first + int(urgency[first : end - 1].argmax())
        parent[slot] = len(cuts)
        cuts.append([axis[gap], position[gap], 0, 0])
        pending += [(gap + 1, end, cuts[-1], 3), (first, gap + 1, cuts[-1], 2)]
    return Partition.from_cuts(len(sizes), cuts)
