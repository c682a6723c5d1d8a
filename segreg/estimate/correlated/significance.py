"""Tests that each cut must pass after the search, since the cost takes too much as known."""

import numpy as np

from segreg.estimate.boxes.moves import Mover, removals
from segreg.estimate.correlated.state import State
from segreg.estimate.field.unevenness import normal_scores

BEYOND_TAILS = 60  # In charges: a jump of about 30 standard deviations.


def drop_insignificant(state: State, mover: Mover) -> State:
    """Remove pieces for as long as some owe their gain to heavy tails, or to an order of levels."""
    passed: set[bytes] = set()
    while state.size > 1:
        for corners in removals(state, BEYOND_TAILS * mover.charge, 0, passed):
            fewer = state.retiled(*corners)
            if mover.cost(fewer) < np.inf and not _holds(state, fewer, mover):
                state = mover.settle(state, fewer)
                break
        else:
            break
    return state


def _holds(state: State, fewer: State, mover: Mover) -> bool:
    gone = state.pieces_not_in(fewer)
    needed = mover.charge * (state.size - fewer.size) + mover.free_gain(state, gone)
    gain = fewer.deviance - state.deviance
    if not needed < gain < BEYOND_TAILS * needed:
        return gain > needed
    # The tails are judged without the cut, which would hide the wildest innovation.
    scores = normal_scores(fewer.whitened)
    return not scores or (scores(fewer.whitened) ** 2 - scores(state.whitened) ** 2).sum() > needed
