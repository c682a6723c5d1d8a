"""The uncertainty of the places where joined lines bend."""

import numpy as np

from segreg.estimate.fits import NORMAL, critical_t
from segreg.estimate.knots.fit import KnotFit
from segreg.estimate.problem import Problem
from segreg.formula.design import Design
from segreg.geometry.ranks import sort_rows
from segreg.inference.model import Model
from segreg.runtime.jit import Array

STEPS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 15, 25, 50, 1e3, 1e6, 1e12)  # Standard errors.
PATIENCE = 3  # Times the critical value: a profile this high does not come back.


def knot_errors(model: Model) -> Array:
    """Return each bend's standard error in the coordinate's units, by the delta method.

    It is the error of the gap between the two lines at the bend, over their difference in slope.
    """
    fits, line, positions = model.estimates, model.ranges.line, model.partition.position
    assert line is not None
    if model.options.given:
        return np.zeros(len(positions))
    x, below = line.terms_at(positions, len(fits.varying)), np.arange(len(positions))
    gaps = fits.contrast(fits.loadings(below + 1, x) - fits.loadings(below, x))
    with np.errstate(divide="ignore", invalid="ignore"):
        return gaps.std_error / np.abs(line.rate * np.diff(fits.coefficients[:, line.column]))


def knot_intervals(model: Model, design: Design, problem: Problem, alpha: float) -> Array:
    """Return profile intervals: where the fit, with all else free, is not significantly worse."""
    order = sort_rows([problem.y, design.coordinates[0]])
    positions = design.coordinates[0, order]
    first, span = positions[0], positions[-1] - positions[0]
    knots = (model.partition.position - first) / span
    t = (positions - first) / span
    line = KnotFit.straight(problem.take(order), t, 1, model.options.flat)
    best = line.with_knots(knots).rescaled()
    degrees = NORMAL if model.loss.known_dispersion else max(model.df_resid, 1)
    critical = float(critical_t(np.array(degrees), alpha) ** 2 * best.noise.variance)
    critical *= model.call.allowances.inflation.slopes
    errors = np.nan_to_num(knot_errors(model) / span, nan=0.01, posinf=1.0).clip(1e-12)
    ends, intervals = np.r_[0.0, knots, 1.0], np.empty((len(knots), 2))
    for j, side in np.ndindex(len(knots), 2):
        intervals[j, side] = _limit(best, j, ends[j + 2 * side], errors[j], critical)
    return first + span * intervals


def _limit(best: KnotFit, j: int, end: float, error: float, critical: float) -> float:
    """Move knot j toward an `end` until the misfit has risen by `critical` for good."""
    from scipy.optimize import brentq  # Slow to import.

    knot, others = float(best.knots[j]), np.delete(best.knots, j)
    bar = best.with_knots(best.knots, others).solution.misfit + critical

    def excess(place: float) -> float:
        return best.with_knots(np.r_[others, place], others).solution.misfit - bar

    inside, outside = knot, None
    for step in STEPS:
        place = knot + np.sign(end - knot) * min(step * error, abs(end - knot))
        value = excess(place)
        if value <= 0:
            inside, outside = place, None
        elif outside is None:
            outside = place
        if value > (PATIENCE - 1) * critical or step * error >= abs(end - knot):
            break
    if outside is not None and excess(inside) < 0:
        return float(brentq(excess, inside, outside, xtol=1e-6 * error))
    return inside
