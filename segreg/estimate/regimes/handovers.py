"""The parts of pieces that would fit better in a neighbour's regime, found on a grid in each."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry import boxes
from segreg.geometry.ranks import rows_by_piece
from segreg.runtime.jit import Array

BINS = 16  # On each of two axes. The walls then slide to their exact places.


class Side(NamedTuple):
    """What lies below a position on an axis, or `above` it."""

    axis: int
    position: int
    above: bool


class Handover(NamedTuple):
    """The part of a piece on all of its `sides` goes to a regime: a corner, a strip, or all."""

    gain: float
    """In deviance, less the charges."""
    piece: int
    regime: int
    sides: tuple[Side, ...]


def handovers(fit: BoxFit, chosen: Array, charge: float, min_size: int) -> list[Handover]:
    """List the best handover of each `chosen` piece that gains by one, the best first."""
    below, above, axes = boxes.neighbours(fit.lower, fit.upper)
    pieces, rivals = np.concatenate([below, above]), fit.regimes[np.concatenate([above, below])]
    is_border = chosen[pieces] & (fit.regimes[pieces] != rivals)
    if not is_border.any():
        return []
    pieces, rivals = np.divmod(np.unique((pieces * fit.size + rivals)[is_border]), fit.size)
    members = rows_by_piece(fit.labels, fit.size)
    rows = np.concatenate([members[piece] for piece in pieces])
    offer = np.arange(len(pieces)).repeat(fit.nobs[pieces])
    gains = fit.changes(rows, rivals[offer]) / -fit.variance
    lower, width = fit.lower[pieces], (fit.upper - fit.lower)[pieces]

    def bins(axis: int) -> Array:
        return (fit.rows.ranks[rows, axis] - lower[offer, axis]) * BINS // width[offer, axis]

    best: dict[int, Handover] = {}
    used = np.unique(axes).tolist()
    for plane in combinations(used, 2) if len(used) > 1 else [(used[0], _other_axis(fit, used[0]))]:
        across = bins(plane[1]) if plane[0] != plane[1] else 0
        cells = (offer * BINS + bins(plane[0])) * BINS + across
        grids = np.array([np.bincount(cells, v, len(pieces) * BINS**2) for v in (gains, None)])
        for at, gain, lines, ends in _best_corners(grids, charge, min_size):
            piece, sides = int(pieces[at]), []
            for axis, line, is_above in zip(plane, lines, ends, strict=True):
                if 0 < line < BINS:
                    position = lower[at, axis] - (-line * width[at, axis] // BINS)
                    sides.append(Side(axis, int(position), is_above))
            if piece not in best or gain > best[piece].gain:
                best[piece] = Handover(gain, piece, int(rivals[at]), tuple(sides))
    return sorted(best.values(), key=lambda move: -move.gain)


def _other_axis(fit: BoxFit, axis: int) -> int:
    """Return the next axis, or this one if it is the only one."""
    return (axis + 1) % fit.lower.shape[1]


def _best_corners(
    grids: Array, charge: float, min_size: int
) -> list[tuple[int, float, Array, tuple[bool, ...]]]:
    """Find each offer's best corner, from the gains and the counts of rows in its cells.

    For those that gain, return the offer, the gain, the two lines, and whether it lies above each.
    """
    grids, found = grids.reshape(2, -1, BINS, BINS), []
    is_cut = np.arange(BINS) < BINS - 1
    for ends in product((False, True), repeat=2):
        turned = np.flip(grids, tuple(2 + k for k, is_above in enumerate(ends) if is_above))
        gain, count = turned.cumsum(axis=2).cumsum(axis=3)
        strip, whole = count[:, :, -1:], count[:, -1:, -1:]
        allowed = (count >= min_size) & ((whole - strip >= min_size) | ~is_cut[:, None])
        allowed &= (strip - count >= min_size) | ~is_cut
        net = np.where(allowed, gain - charge * is_cut[:, None] - charge * is_cut, 0.0)
        net = net.reshape(len(net), BINS**2)
        for at in np.flatnonzero(net.max(axis=1) > 1e-6).tolist():
            taken = 1 + np.array(divmod(net[at].argmax(), BINS))
            lines = np.where(ends, BINS - taken, taken)
            found.append((at, float(net[at].max()), lines, ends))
    return found
