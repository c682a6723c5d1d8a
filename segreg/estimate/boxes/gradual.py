"""Steps in a series that take several rows, so that no single jump shows them.

The likelihood takes such a step for a random walk. But a random walk, the most persistent of all
fields, seldom comes close to two flat stretches, and a straight trend never does.
"""

import numpy as np

from segreg.estimate.correlated.state import State
from segreg.geometry.boxes import with_cut

# The best cut explains this much of 3 random walks in 100, of any length; of a line, 0.75.
STEP_LIKE = 0.86
FEWEST_PLACES = 15


def cut_gradual_steps(state: State, min_size: int, limit: int) -> State:
    """Cut each piece of a single series whose OLS residuals are nearly two levels.

    The new pieces come last.
    """
    grouping = state.precision.grouping
    if (
        state.lower.shape[1] > 1
        or grouping.places.points.shape[1] != 1
        or grouping.places.unit.any()
    ):
        return state
    for piece in range(state.size if not state.is_exact else 0):
        rows = state.rows.within(state.lower[piece], state.upper[piece])
        z, ranks, n = state.rows.z[rows], state.rows.ranks[rows, 0], len(rows)
        ends = 1 + np.flatnonzero(np.diff(ranks))
        ends = ends[(ends >= min_size) & (ends <= n - min_size)]
        if (
            not len(ends)
            or state.size == limit
            or len(np.unique(grouping.of_row[rows])) < FEWEST_PLACES
        ):
            continue
        residuals = z[:, -1] - z[:, :-1] @ np.linalg.lstsq(z[:, :-1], z[:, -1], rcond=None)[0]
        gains = np.cumsum(residuals - residuals.mean())[ends - 1] ** 2 * n / (ends * (n - ends))
        if gains.max() > STEP_LIKE * (residuals @ residuals):
            lower, upper = with_cut(state.lower, state.upper, piece, 0, ranks[ends[gains.argmax()]])
            state = state.retiled(lower, upper)
    return state
