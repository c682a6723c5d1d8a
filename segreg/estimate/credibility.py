"""What is left of a cut's gain once uneven noise and heavy tails are allowed for."""

import numpy as np

from segreg.runtime.jit import Array
from segreg.search import tuning


def credible_share(step: Array, residuals: Array, variance: float, clip: bool) -> float:
    """Return that share, from the whitened change in the fit and the residuals after it.

    The gain is judged against the noise in the rows that give it. With `clip`, no row counts for
    more than a usual one could.
    """
    size = step @ step
    if not size > 0:
        return 0.0
    local = max(step**2 @ residuals**2 / size, variance)
    if not clip:
        return float(variance / local)
    before, bound = residuals + step, tuning.CLIP * np.sqrt(local) + np.abs(step)
    kept = step @ np.clip(before, -bound, bound) / (step @ before or 1.0)
    return float(variance / local * np.clip(kept, 0, 1) ** 2)
