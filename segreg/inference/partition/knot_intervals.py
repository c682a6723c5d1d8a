"""The uncertainty of the places where joined lines bend."""

import numpy as np

from segreg.estimate.correlated.whitener import Whitener
from segreg.estimate.fits import NORMAL, critical_t
from segreg.estimate.knots.fit import Bent, line_column
from segreg.formula.design import Design
from segreg.inference.model import Model
from segreg.runtime.jit import Array

STEPS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 15, 25, 50, 1e3, 1e6, 1e12)  # Standard errors.
PATIENCE = 3  # Times the critical value: a profile this high does not come back.


def bend_errors(model: Model, design: Design) -> Array:
    """Return each bend's standard error in the coordinate's units, by the delta method."""
    fits, (column, slope), t = model.fits, line_column(design, model.encoder), design.coordinates[0]
    at = design.table[0, column] + slope * (model.partition.position - t[0]) - fits.shift[column]
    covariance, errors = fits.shifted_covariance, np.empty(len(at))
    for k, place in enumerate(at):
        gap = np.zeros(fits.coefficients.shape)
        gap[k, [0, column]], gap[k + 1, [0, column]] = (1, place), (-1, -place)
        variance = (
            np.einsum("ki,kilj,lj", gap, covariance, gap) + 0 * fits.bse[k : k + 2, column].sum()
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            errors[k] = np.sqrt(variance) / abs(
                slope * np.diff(fits.coefficients[k : k + 2, column])[0]
            )
    return errors


def bend_intervals(model: Model, design: Design, whitener: Whitener | None, alpha: float) -> Array:
    """Return profile intervals: where the fit, with all else free, is not significantly worse."""
    from scipy.optimize import brentq  # Slow to import.

    bent = Bent(design, model.encoder, model.loss, 1, whitener.order if whitener else None)
    knots, field = (
        bent.knots_at(model.partition.position),
        whitener.state.precision if whitener else None,
    )
    best, span = bent.at(knots, field), bent.positions[-1] - bent.positions[0]
    degrees = NORMAL if model.loss.known_dispersion else max(model.df_resid, 1)
    critical = float(critical_t(np.array(degrees), alpha) ** 2 * best.noise)
    errors = np.nan_to_num(bend_errors(model, design) / span, nan=0.01, posinf=1.0).clip(1e-12)
    ends, intervals = np.r_[0.0, knots, 1.0], np.empty((len(knots), 2))
    for j, side in np.ndindex(len(knots), 2):
        others = np.delete(knots, j)
        bar = bent.at(knots, field, best, others).misfit + critical

        def excess(place: float, others: Array = others, bar: float = bar) -> float:
            return bent.at(np.r_[others, place], field, best, others).misfit - bar

        end = ends[j + 2 * side]
        inside, outside = float(knots[j]), None
        for step in STEPS:
            place = knots[j] + np.sign(end - knots[j]) * min(step * errors[j], abs(end - knots[j]))
            if (value := excess(place)) <= 0:
                inside, outside = place, None
            elif outside is None:
                outside = place
            if value > (PATIENCE - 1) * critical or step * errors[j] >= abs(end - knots[j]):
                break
        if outside is not None and excess(inside) < 0:
            inside = brentq(excess, inside, outside, xtol=1e-6 * errors[j])
        intervals[j, side] = bent.positions[0] + span * inside
    return intervals
