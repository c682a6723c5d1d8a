"""The rows that a search sets aside: wild values, and those on which a piece rests alone."""

import numpy as np
from scipy.special import chdtri

from segreg.estimate.solution import Solution
from segreg.geometry.boxes import neighbours
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import rows_by_piece
from segreg.linalg import qr
from segreg.runtime.jit import Array

FEW = 0.05  # Of the rows, at each end of a column.
FEWEST_ROWS = 10
WILD_GAP = 5.0  # In ranges of the other rows.
OUTLIER_RARITY = 10  # Chance gives an outlier in one data set of so many.
LEVERAGE = 0.15  # With less in all its rows, a piece cannot hide an outlier.
JUMP = 10  # A row that fits one neighbour this much worse than another lies on a jump.


def tame_limits(table: Array) -> Array:
    """Return by column the limits beyond which its few values past a wide gap lie, or infinity."""
    limits, n = np.array([[-np.inf], [np.inf]]).repeat(table.shape[1], axis=1), len(table)
    if n < FEWEST_ROWS:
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
    solution: Solution, partition: Partition, fragile: dict[int, Array], charge: float
) -> list[int]:
    """List the one or two outliers without which a `fragile` piece would not earn a `charge`.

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
        residuals, weights = problem.loss.linearised(y, etas[nearest], w)
        roots, worst = np.sqrt(weights), np.argsort(-costs[nearest])[:2]
        for count, row in enumerate(worst, 1):
            if not bar < costs[nearest, row] < np.inf:
                break
            roots[row] = 0.0
            own = x[:, : problem.own] * roots[:, None]
            basis = qr.orthonormal(own, np.linalg.norm(own, axis=0))[0]
            rest = np.sum((residuals * roots @ basis) ** 2)
            # A third row nearly as far out makes a pulse.
            if rest < min(costs[nearest, row] / count**2, charge * variance):
                found += rows[worst[:count]].tolist()
                break
    return found
