"""What is left of a cut's gain once uneven noise and heavy tails are allowed for."""

import numpy as np

from segreg.runtime.jit import Array
from segreg.search import tuning


def credible_share(step: Array, before: Array, after: Array, variance: float, clip: bool) -> float:
    """Return that share, from the weighted change in the fit and residuals before and after it."""
    if not (size := step @ step) > 0:
        return 0.0
    local = max(step**2 @ after**2 / size, variance)
    bound = tuning.CLIP * np.sqrt(local) + np.abs(step)
    kept = step @ np.clip(before, -bound, bound) / (step @ before or 1.0) if clip else 1.0
    return float(variance / local * np.clip(kept, 0, 1) ** 2)
