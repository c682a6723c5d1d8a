"""Learn how the variance really goes with the weights.

Weights such as populations claim that it is b / w. It is often a + b / w, since no number of
people averages away what sets their county apart. The heaviest rows then pass for regions.
"""

import numpy as np

from segreg.runtime.jit import Array

CLEAR = 5.0  # In deviance; chance gives that once in 80 times.
CAPS = 15


def weight_cap(residuals: Array, weights: Array, known_dispersion: bool, old: float) -> float:
    """Return b / a by maximum likelihood, if that is clearly below the `old` value.

    The `residuals` are Pearson's, so their variance goes with 1 + w / cap.
    """
    if not np.ptp(weights) or not residuals.any():
        return old
    squares = residuals**2

    def standardised(cap: float) -> tuple[Array, Array]:
        variances = 1 + weights / cap
        if not known_dispersion:
            variances *= np.mean(squares / variances)
        return squares / variances, variances

    def deviance(cap: float) -> float:
        ratios, variances = standardised(cap)
        return float(ratios.sum() + np.log(variances).sum())

    caps = np.geomspace(weights.min() / 30, 10 * weights.max(), CAPS)
    rough, step = min(caps, key=deviance), caps[1] / caps[0]
    best = float(min(np.geomspace(rough / step, rough * step, CAPS), key=deviance))
    # Heavy tails make any model of the variance seem to gain more.
    tails = max(np.var(standardised(best)[0]) / 2, 1.0)
    return best if best < old and deviance(old) - deviance(best) > CLEAR * tails else old
