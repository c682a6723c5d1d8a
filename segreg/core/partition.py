"""A partition: a binary tree of cuts in flat arrays, whose leaves map to pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.core.boxes import enclosures, fused, moved, wall_at
from segreg.core.jit import Array, as_argument, kernel, unsigned
from segreg.core.ranks import FEW_ROWS, dense_ranks, midway, on_lines, ranks_of
from segreg.core.workers import SERIAL, Workers, blocks


@dataclass(frozen=True)
class Cut:
    """One cut as a user sees it: a position, and the pieces that touch it on each side."""

    axis: int
    position: float
    below: tuple[int, ...]
    above: tuple[int, ...]


@dataclass(frozen=True)
class Partition:
    """Half-open boxes that tile the space.

    Node 0 is the root. A child is a later node's index, or `~piece` for a leaf. Several leaves
    may name one piece, as a pinwheel needs.
    """

    axes: int
    axis: Array
    position: Array
    children: Array
    gap: Array
    """For each node, the nearest observed values below and above it."""
    regimes: Array
    """Each piece's regime: the number of the fit that it has. As a rule each piece is its own."""

    @classmethod
    def from_cuts(cls, axes: int, cuts: Sequence[Sequence[float]]) -> "Partition":
        """Build from `(axis, position, low child, high child)`; number pieces by lower corner."""
        table = np.array(cuts, float).reshape(-1, 4)
        axis, position = table[:, 0].astype(np.intp), table[:, 1].copy()
        children, gap = table[:, 2:].astype(np.intp), np.column_stack([position, position])
        regimes = np.arange(-children.min(initial=-1), dtype=np.int32)
        lower, _ = cls(axes, axis, position, children, gap, regimes).bounds
        number = np.argsort(np.lexsort(lower.T[::-1]))
        children[children < 0] = ~number[~children[children < 0]]
        return cls(axes, axis, position, children, gap, regimes)

    @classmethod
    def from_boxes(cls, lower: Array, upper: Array, regimes: Array | None = None) -> "Partition":
        """Find a tree for boxes that tile a box, cutting through as few of them as possible."""
        cuts: list[list[float]] = []
        pending = [(np.arange(len(lower)), lower.astype(float), upper.astype(float), [0.0], 0)]
        while pending:
            pieces, low, high, parent, slot = pending.pop()
            if len(pieces) == 1:
                parent[slot] = ~pieces[0]
                continue
            axis, position = cleanest_cut(as_argument(low), as_argument(high))
            parent[slot] = len(cuts)
            cuts.append([axis, position, 0, 0])
            down, up = low[:, axis] < position, high[:, axis] > position
            clipped_high, clipped_low = high[down], low[up]
            clipped_high[:, axis] = np.minimum(clipped_high[:, axis], position)
            clipped_low[:, axis] = np.maximum(clipped_low[:, axis], position)
            pending.append((pieces[up], clipped_low, high[up], cuts[-1], 3))
            pending.append((pieces[down], low[down], clipped_high, cuts[-1], 2))
        partition = cls.from_cuts(lower.shape[1], cuts)
        if regimes is None:
            return partition
        return partition.with_regimes(regimes[np.lexsort(lower.T[::-1])])

    def with_regimes(self, regimes: Array) -> "Partition":
        """Tie the pieces that have the same number. Regimes are ordered by their first piece."""
        _, first, regimes = np.unique(regimes, return_index=True, return_inverse=True)
        return replace(self, regimes=np.argsort(np.argsort(first))[regimes].astype(np.int32))

    def in_units(self, values: list[Array]) -> "Partition":
        """Turn cuts at ranks into cuts midway between the two `values` that they part."""
        gap = np.empty((len(self.axis), 2))
        for axis, distinct in enumerate(values):
            here = self.axis == axis
            gap[here] = distinct[self.position[here].astype(np.intp)[:, None] + [-1, 0]]
        return replace(self, position=midway(gap[:, 0], gap[:, 1]), gap=gap)

    def own_ranks(self) -> tuple[Array, Array]:
        """Return the pieces' corners as ranks among their own faces."""
        return self.in_ranks([np.unique(values) for values in np.vstack(self.bounds).T])

    def in_ranks(self, values: list[Array]) -> tuple[Array, Array]:
        """Return the lower and upper corners as ranks among each axis's sorted `values`."""
        lower, upper = self.bounds
        return ranks_of(values, lower), ranks_of(values, upper)

    @cached_property
    def n_pieces(self) -> int:
        """The number of boxes."""
        return int(-self.children.min(initial=-1))

    @property
    def n_regimes(self) -> int:
        """The number of fits."""
        return int(self.regimes.max()) + 1

    @property
    def has_ties(self) -> bool:
        """Whether any regime has several pieces."""
        return self.n_regimes < self.n_pieces

    def locate_regimes(self, coordinates: Array) -> Array:
        """Return the regime of each point."""
        return self.regimes[self.locate(coordinates)]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lower and upper corners, pieces by axes; outer faces are infinite."""
        if not len(self.axis):
            return np.full((1, self.axes), -np.inf), np.full((1, self.axes), np.inf)
        lower = np.full((self.n_pieces, self.axes), np.inf)
        upper = -lower
        nodes, low, high = np.zeros(1, np.intp), upper[:1].copy(), lower[:1].copy()
        while len(nodes):
            rows, axis = 2 * np.arange(len(nodes)), self.axis[nodes]
            low, high = low.repeat(2, axis=0), high.repeat(2, axis=0)
            high[rows, axis] = low[rows + 1, axis] = self.position[nodes]
            nodes = self.children[nodes].ravel()
            leaf = nodes < 0
            np.minimum.at(lower, ~nodes[leaf], low[leaf])
            np.maximum.at(upper, ~nodes[leaf], high[leaf])
            nodes, low, high = nodes[~leaf], low[~leaf], high[~leaf]
        return lower, upper

    @cached_property
    def cuts(self) -> list[Cut]:
        """The tree's nodes, with those joined that are parts of one face of a piece."""
        lower, upper = self.bounds
        under: dict[int, set[int]] = {}
        found: dict[tuple[int, float], list[tuple[set[int], set[int]]]] = {}
        for node in reversed(range(len(self.axis))):
            axis, position = int(self.axis[node]), float(self.position[node])
            down, up = (under.pop(c) if c >= 0 else {~c} for c in self.children[node].tolist())
            under[node] = down | up
            below = {piece for piece in down if upper[piece, axis] == position}
            above = {piece for piece in up if lower[piece, axis] == position}
            if below and above:
                apart = []
                for other in found.get((axis, position), []):
                    if other[0] & below or other[1] & above:
                        below, above = below | other[0], above | other[1]
                    else:
                        apart.append(other)
                found[axis, position] = [(below, above), *apart]
        return [
            Cut(*place, tuple(sorted(below)), tuple(sorted(above)))
            for place in sorted(found)
            for below, above in found[place]
        ]

    def locate(self, coordinates: Array, workers: Workers = SERIAL) -> Array:
        """Return the piece of each point; `coordinates` is axes by rows and has no NaN."""
        labels = np.zeros(coordinates.shape[1], np.int32)
        if len(self.axis) and len(labels) < FEW_ROWS:
            while len(rows := np.flatnonzero(labels >= 0)):
                nodes = labels[rows]
                is_above = coordinates[self.axis[nodes], rows] >= self.position[nodes]
                labels[rows] = self.children[nodes, is_above.astype(np.intp)]
            return ~labels
        if len(self.axis):
            points = as_argument(coordinates)
            axis, position, children = map(as_argument, (self.axis, self.position, self.children))
            workers.map(
                lambda part: _descend(points, axis, position, children, part.start, labels[part]),
                blocks(len(labels), 1 << 17),
            )
        return labels


@kernel
def _descend(
    points: Array, axis: Array, position: Array, children: Array, first: int, labels: Array
) -> None:
    """Turn `labels` from 0 to the pieces of `points` (axes by rows), from row `first` on."""
    for start in range(0, len(labels), 64):  # Rows descend side by side, so none waits.
        end, going = start + 64 if start + 64 < len(labels) else len(labels), True
        while going:
            going = False
            for i in range(start, end):
                node = labels[unsigned(i)]
                at = unsigned(node if node > 0 else 0)
                up = points[unsigned(axis[at]), unsigned(first + i)] >= position[at]
                child = children[at, unsigned(up)]
                labels[unsigned(i)] = node = child if node >= 0 else node
                going |= node >= 0
        for i in range(start, end):
            labels[unsigned(i)] = ~labels[unsigned(i)]


@kernel
def cleanest_cut(lower: Array, upper: Array) -> tuple[int, float]:
    """Find the face that crosses the fewest boxes, with nearest to half of them below it.

    The corners are floats, boxes by axes. Returns the face's axis and position.
    """
    best, best_axis, best_position = np.inf, 0, 0.0
    boxes = len(lower)
    for axis in range(lower.shape[1]):
        for box in range(boxes):
            position = lower[box, axis]
            below = crossed = 0
            for other in range(boxes):
                below += upper[other, axis] <= position
                crossed += (lower[other, axis] < position) & (position < upper[other, axis])
            score = crossed + abs(below / boxes - 0.5)
            tied = score == best and axis == best_axis and position < best_position
            if below > 0 and (score < best or tied):
                best, best_axis, best_position = score, axis, position
    return best_axis, best_position


def remove_sparse(partition: Partition, search: Array, estimate: Array, needed: int) -> Partition:
    """Give pieces with under `needed` rows to estimate on to their neighbours.

    `search` and `estimate` are the coordinates, axes by rows, of the rows that chose the partition
    and of the others. No response is looked at, so the partition stays independent of the latter's.
    """
    counts = np.bincount(partition.locate(estimate), minlength=partition.n_pieces)
    if counts.min() >= needed:
        return partition
    faces = [np.unique(both) for both in np.vstack(partition.bounds).T]
    lower, upper = partition.in_ranks(faces)
    cells = np.column_stack(
        [np.searchsorted(f, values, "right") - 1 for f, values in zip(faces, estimate, strict=True)]
    )
    regimes = partition.regimes
    while len(lower) > 1 and counts.min() < needed:
        lower, upper, changed = remove_piece(lower, upper, counts, int(counts.argmin()))
        stays = np.all(lower < upper, axis=1)
        for piece in changed[stays[changed]]:
            counts[piece] = ((lower[piece] <= cells) & (cells < upper[piece])).all(axis=1).sum()
        lower, upper, counts = lower[stays], upper[stays], counts[stays]
        regimes = regimes[stays]
    values = dense_ranks(search)[1]
    lower, upper = (ranks_of(values, on_lines(faces, corner)) for corner in (lower, upper))
    return Partition.from_boxes(lower, upper, regimes).in_units(values)


def remove_piece(
    lower: Array, upper: Array, counts: Array, piece: int
) -> tuple[Array, Array, Array]:
    """Flatten a piece in the way that disturbs the fewest rows of others.

    Returns the new corners, and the pieces that changed.
    """
    walls, options = [], []
    for axis, side in np.ndindex(lower.shape[1], 2):
        wall = wall_at(lower, upper, piece, axis, side)
        near, far = (upper, lower) if side else (lower, upper)
        if len(wall.pieces) > 1:
            walls.append(wall)
        if wall.lowest <= far[piece, axis] <= wall.highest:
            shrinking = wall.pieces[near[wall.pieces, axis] == wall.position]
            harm = counts[shrinking].sum(), counts[wall.pieces].sum()
            options.append((harm, wall, int(far[piece, axis])))
    if options:
        _, wall, target = min(options, key=lambda option: option[0])
        return *moved(lower, upper, wall, target), wall.pieces
    # Thinner pieces block every wall, so join all that one of them entangles.
    first = min(walls, key=lambda wall: wall.position != lower[piece, wall.axis])
    (joined,) = enclosures(lower, upper, first.pieces[None], len(lower))
    assert joined is not None
    return *fused(lower, upper, np.r_[piece, joined[joined != piece]]), joined
