"""Find the rows on which a small piece rests."""

import numpy as np
from scipy.special import chdtri

from segreg.estimate.solution import Solution
from segreg.geometry.boxes import neighbours
from segreg.geometry.ranks import rows_by_piece
from segreg.linalg import qr
from segreg.runtime.jit import Array
from segreg.search import tuning

OUTLIER_RARITY = 10  # Chance gives such a row in one data set of so many.
JUMP = 10  # A row that fits one neighbour this much worse than another lies on a jump.


def lone_rows(solution: Solution, lower: Array, upper: Array, charge: float) -> list[int]:
    """List each outlier without which its piece would not earn a `charge` over a neighbour.

    The pieces' corners are in ranks.
    """
    if solution.is_exact:
        return []
    problem, found = solution.problem, []
    variance = solution.dispersion(max(solution.degrees, 1))
    bar = chdtri(1, 1 / (OUTLIER_RARITY * len(problem.y))) * variance
    sizes = np.bincount(solution.labels, minlength=solution.pieces)
    below, above, _ = neighbours(lower, upper)
    for piece, rows in enumerate(rows_by_piece(solution.labels, solution.pieces)):
        others = np.r_[above[below == piece], below[above == piece]]
        others = others[sizes[others] >= problem.own]  # A smaller one has no fit to go by.
        if not 0 < len(rows) < tuning.FEW_ROWS or not len(others):
            continue
        y, w, x = problem.y[rows], problem.weights[rows], problem.x[rows]
        changes = solution.coefficients[others] - solution.coefficients[piece]
        etas = solution.eta[rows] + changes @ x.T
        costs = np.array([problem.loss.costs(y, eta, w) for eta in etas])
        nearest = int(costs.sum(axis=1).argmin())
        if len(rows) < problem.own and costs.sum(axis=1).max() > JUMP * costs[nearest].sum():
            continue  # It joins two lines that differ, and so rests on all their rows.
        worst = int(costs[nearest].argmax())
        if bar < costs[nearest, worst] < np.inf:
            residuals, weights = problem.loss.linearised(y, etas[nearest], w)
            roots = np.sqrt(weights) * (np.arange(len(rows)) != worst)
            rest = _explained(x[:, : problem.own] * roots[:, None], residuals * roots)
            if rest < min(costs[nearest, worst], charge * variance):
                found.append(int(rows[worst]))
    return found


def _explained(x: Array, y: Array) -> float:
    basis = qr.orthonormal(x, np.linalg.norm(x, axis=0))[0]
    return float(np.sum((y @ basis) ** 2))
