"""Steps in a series that take several rows, so that no single jump shows them.

The likelihood takes such a step for a random walk. But a random walk, the most persistent of all
fields, seldom comes close to two flat stretches, and a straight trend never does.
"""

import numpy as np

from segreg.estimate.boxes.fit import BoxFit
from segreg.geometry.boxes import with_cut
from segreg.linalg import qr

# The best cut explains this much of 3 random walks in 100, of any length; of a line, 0.75.
STEP_LIKE = 0.86
FEWEST_PLACES = 15


def cut_gradual_steps(fit: BoxFit, min_size: int, limit: int) -> BoxFit:
    """Cut each piece of a single series whose OLS residuals are nearly two levels.

    The new pieces come last.
    """
    problem = fit.problem
    correlation = problem.errors.correlation
    assert correlation is not None
    if correlation.random or correlation.sites:
        return fit
    grouping = correlation.precision.grouping
    one_axis = fit.lower.shape[1] == grouping.places.points.shape[1] == 1
    if not one_axis or grouping.places.unit.any() or fit.solution.is_exact:
        return fit
    for piece in range(fit.size):
        rows = fit.rows.within(fit.lower[piece], fit.upper[piece])
        ranks, n = fit.rows.ranks[rows, 0], len(rows)
        ends = 1 + np.flatnonzero(np.diff(ranks))
        ends = ends[(ends >= min_size) & (ends <= n - min_size)]
        places = len(np.unique(grouping.of_row[rows]))
        if not len(ends) or fit.size == limit or places < FEWEST_PLACES:
            continue
        roots = problem.errors.roots[rows] / grouping.load(np.ones(n), rows)  # The caller's alone.
        x, y = problem.x[rows] * roots[:, None], problem.y[rows] * roots
        basis = qr.orthonormal(x, np.linalg.norm(x, axis=0))[0]
        residuals = y - basis @ (y @ basis)
        gains = np.cumsum(residuals - residuals.mean())[ends - 1] ** 2 * n / (ends * (n - ends))
        if gains.max() > STEP_LIKE * (residuals @ residuals):
            position = ranks[ends[gains.argmax()]]
            fit = fit.retiled(*with_cut(fit.lower, fit.upper, piece, 0, position))
    return fit
