"""Tests that each cut must pass after the search, since the cost takes too much as known."""

from collections.abc import Callable

import numpy as np

from segreg.estimate.correlated.moves import Mover, removals
from segreg.estimate.correlated.state import State
from segreg.estimate.correlated.unevenness import normal_scores
from segreg.runtime.jit import Array


def drop_insignificant(state: State, mover: Mover) -> State:
    """Remove pieces for as long as some owe their gain to heavy tails, or to an order of levels."""
    passed: set[bytes] = set()
    while state.size > 1:
        scores = normal_scores(state.whitened)
        if scores is None and not mover.unordered.any():
            break
        for corners in removals(state, np.inf, 0, passed):
            fewer = state.retiled(*corners)
            if mover.cost(fewer) < np.inf and not _holds(state, fewer, mover, scores):
                state = mover.settle(state, fewer)
                break
        else:
            break
    return state


def _holds(
    state: State,
    fewer: State,
    mover: Mover,
    scores: Callable[[Array], Array] | None,
) -> bool:
    kept = {fewer.key([piece]) for piece in range(fewer.size)}
    gone = [piece for piece in range(state.size) if state.key([piece]) not in kept]
    needed = mover.charge * (state.size - fewer.size) + mover.free_gain(state, gone)
    if fewer.deviance - state.deviance < needed:
        return False
    if scores is None:
        return True
    return bool((scores(fewer.whitened) ** 2 - scores(state.whitened) ** 2).sum() > needed)
