"""Slopes on the scale of a logarithm, as changes in percent."""

import ast
import math

import numpy as np
from scipy.special import ndtri

from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.inference.aliasing import comparable_params
from segreg.inference.model import Line, Model, terms_of_coordinate
from segreg.model.estimates import Estimates, check_share, critical_t

BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}


def percent_changes(model: Model, fits: Estimates, per: float, alpha: float) -> Array:
    """Return (estimate, lower, upper) for each piece, and last for their average."""
    line, logarithm = _line_of(model), _logarithm_of(model)
    column, regimes = line.column, model.partition.regimes
    slopes = comparable_params(model)[regimes, column]
    degrees = np.broadcast_to(fits.degrees, fits.estimable.shape)[regimes, column]
    errors = fits.bse[regimes, column]
    halves = np.where(errors == 0, 0.0, critical_t(degrees, alpha) * errors)
    average, error = _average(model, fits, line, slopes)
    slopes = np.append(slopes, average)
    halves = np.append(halves, -ndtri(check_share(alpha, "alpha") / 2) * error)
    factor = per * logarithm * line.rate * model.encoder.coordinates[0].unit
    with np.errstate(over="ignore"):
        return 100 * np.expm1(
            (factor * slopes)[:, None] + np.outer(abs(factor) * halves, [0, -1, 1])
        )


def _average(model: Model, fits: Estimates, line: Line, slopes: Array) -> tuple[float, float]:
    """Return the slopes' mean, weighted by their pieces' lengths, and its standard error."""
    (low, _, high), regimes = model.extent[0], model.partition.regimes
    shares = np.diff(np.hstack(model.partition.bounds).clip(low, high))[:, 0] / (high - low)
    weights = np.zeros(fits.estimable.shape)
    if model.continuous:  # It is then the rise from end to end, whose error allows for the bends.
        first, last = line.terms_at(np.array([low, high]), len(fits.varying))
        weights[0] -= first
        weights[-1] += last
        weights /= (last - first)[line.column]
    else:
        weights[:, line.column] = np.bincount(regimes, shares)
    return float(shares @ slopes), float(fits.contrast(weights.reshape(1, -1)).std_error[0])


def _line_of(model: Model) -> Line:
    encoder, line = model.encoder, model.ranges.line
    if line is None:
        raise SegregError(
            "percent_change() needs one coordinate, of numbers or dates, that is also a term, as "
            "in 'np.log(y) ~ year | seg(year)'."
        )
    others = terms_of_coordinate(encoder, any) & encoder.varying
    others[line.column] = False
    if others.any():
        raise SegregError(
            f"With {encoder.terms[others.argmax()]}, a piece has no single rate of change in "
            f"{encoder.coordinates[0].name}. Leave that term out; or put it in shared(...), to "
            "hold it fixed."
        )
    return line


def _logarithm_of(model: Model) -> float:
    """Return what takes the linear predictor to the natural logarithm of the response."""
    family, tree = model.encoder.family, model.encoder.parsed.response.tree
    if family and family.link_name == "log":
        return 1.0
    call = tree.body if isinstance(tree, ast.Expression) else tree
    if not family and isinstance(call, ast.Call) and len(call.args) == 1 and not call.keywords:
        name = ast.unparse(call.func).removeprefix("np.").removeprefix("numpy.")
        if name in BASES:
            return math.log(BASES[name])
    raise SegregError(
        "percent_change() needs slopes on the scale of a logarithm. Fit np.log(y) by least "
        'squares, or use a family with a log link, such as "poisson".'
    )
