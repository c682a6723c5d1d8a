"""A model's numbers as data frames."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.formula.coordinates import Coordinate
from segreg.inference.model import Model
from segreg.runtime.jit import Array


def by_term(model: Model, values: Array) -> pd.DataFrame:
    """Label an array of pieces by terms."""
    pieces = pd.RangeIndex(len(values), name="piece")
    return pd.DataFrame(values, pieces, pd.Index(model.encoder.terms, name="term"), copy=True)


def shrunk(model: Model, coefficients: Array) -> pd.DataFrame:
    """Label shrunk coefficients; only a term aliased in all rows has none."""
    values = model.fits.unshifted(coefficients)
    return by_term(model, np.where(model.pooled.estimable | (values != 0), values, np.nan))


def long_form(model: Model, **columns: Array) -> pd.DataFrame:
    """Put arrays of pieces by terms side by side, indexed by (piece, term)."""
    pieces, terms = model.fits.estimable.shape
    # Sorted codes keep lookups by (piece, term) free of pandas' PerformanceWarning.
    codes = np.divmod(np.arange(pieces * terms), terms)
    index = pd.MultiIndex([range(pieces), model.encoder.terms], codes, names=["piece", "term"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def tidy(model: Model) -> pd.DataFrame:
    """Return a line for each piece and term."""
    fits = model.fits
    return long_form(
        model,
        estimate=fits.params,
        std_error=fits.bse,
        statistic=fits.tvalues,
        p_value=fits.pvalues,
    ).reset_index()


def glance(model: Model) -> pd.DataFrame:
    """Return one line for the whole model."""
    line = {
        "n_pieces": model.partition.n_pieces,
        "r_squared": model.rsquared,
        "adj_r_squared": model.rsquared_adj,
        "sigma": model.sigma,
        "log_lik": model.llf,
        "aic": model.aic,
        "bic": model.bic,
        "deviance": model.rss,
        "df_residual": model.df_resid,
        "nobs": model.nobs,
        "n_dropped": model.call.dropped.missing + model.call.dropped.zero_weight,
    }
    return pd.DataFrame([line])


def cuts(model: Model, intervals: Array) -> pd.DataFrame:
    """Return a line for each cut, in the user's units."""
    lines = []
    for cut, (lower, upper) in zip(model.partition.cuts, intervals, strict=True):
        coordinate = model.encoder.coordinates[cut.axis]
        places = _places(coordinate, cut.position, lower, upper)
        lines.append([coordinate.name, *places, cut.below, cut.above])
    columns = ["coordinate", "position", "lower", "upper", "pieces_below", "pieces_above"]
    return pd.DataFrame(lines, columns=columns).rename_axis("cut")


def _places(coordinate: Coordinate, position: float, lower: float, upper: float) -> list[Any]:
    if not coordinate.levels:
        return list(coordinate.decode(np.array([position, lower, upper])).tolist())
    # Among levels, a cut is named by the first level above it.
    first = coordinate.levels[int(np.ceil(position))]
    if coordinate.kind == "unordered":
        return [first, None, None]
    return [first, coordinate.levels[int(lower) + 1], coordinate.levels[int(np.ceil(upper))]]
