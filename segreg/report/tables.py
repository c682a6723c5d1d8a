"""A model's numbers as data frames."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.estimate.effects.fitted import Effects
from segreg.estimate.fits import ABSOLUTE
from segreg.formula.encoding.coordinates import Coordinate
from segreg.inference.model import Model
from segreg.runtime.jit import Array


def by_term(model: Model, values: Array) -> pd.DataFrame:
    """Label an array of regimes by terms, with a line for each piece."""
    values = values[model.partition.regimes]
    pieces = pd.RangeIndex(len(values), name="piece")
    return pd.DataFrame(values, pieces, pd.Index(model.encoder.terms, name="term"), copy=True)


def shrunk(model: Model, coefficients: Array) -> pd.DataFrame:
    """Label shrunk coefficients; only a term aliased in all rows has none."""
    values = model.fits.unshifted(coefficients)
    values[model.fits.baseline != ABSOLUTE] = np.nan
    return by_term(model, np.where(model.pooled.estimable | (values != 0), values, np.nan))


def long_form(model: Model, **columns: Array) -> pd.DataFrame:
    """Put arrays of regimes by terms side by side, indexed by (piece, term)."""
    regimes = model.partition.regimes
    pieces, terms = len(regimes), len(model.encoder.terms)
    # Sorted codes keep lookups by (piece, term) free of pandas' PerformanceWarning.
    codes = np.divmod(np.arange(pieces * terms), terms)
    index = pd.MultiIndex([range(pieces), model.encoder.terms], codes, names=["piece", "term"])
    return pd.DataFrame({name: values[regimes].ravel() for name, values in columns.items()}, index)


def tidy(model: Model, alpha: float | None, exponentiate: bool = False) -> pd.DataFrame:
    """Return a line for each piece and term, then one without a piece for each shared term."""
    fits = model.fits
    columns = {
        "estimate": fits.params,
        "std_error": fits.bse,
        "statistic": fits.tvalues,
        "p_value": fits.pvalues,
    }
    if alpha is not None:
        columns["conf_low"], columns["conf_high"] = fits.interval(alpha)
    for name in {"estimate", "conf_low", "conf_high"} & set(columns) if exponentiate else ():
        with np.errstate(over="ignore"):
            columns[name] = np.exp(columns[name])
    table, numbers = long_form(model, **columns).reset_index(), ["piece"]
    if model.options.regimes:
        table.insert(1, "regime", model.partition.regimes[table["piece"]].astype(np.int64))
        numbers.append("regime")
    if not fits.shared:
        return table
    table = table.astype(dict.fromkeys(numbers, "Int64"))
    varying = table[np.tile(fits.varying, model.partition.n_pieces)]
    shared = table.iloc[list(fits.shared)].copy()
    shared.loc[:, numbers] = pd.NA
    return pd.concat([varying, shared], ignore_index=True)


def fixed_effects(model: Model) -> dict[str, pd.Series]:
    """Return each absorbed factor's effects, by level."""
    effects = model.part(Effects)
    if effects is None or not effects.rank:
        raise SegregError("The model has no absorbed effects. Add absorb(unit) to the formula.")
    found, encoder = {}, model.encoder
    by_factor = np.split(effects.values, effects.start[1:-1])
    for expression, values in zip(encoder.parsed.absorbed, by_factor, strict=True):
        levels = pd.Index(encoder.absorbed[expression.name])
        kind = encoder.kinds.get(expression.column or "")
        if kind and kind.name == "date":
            dates = pd.to_datetime(levels, format="ISO8601", utc=kind.zone is not None)
            levels = dates.tz_convert(kind.zone) if kind.zone else dates
        found[expression.name] = pd.Series(
            values, levels.rename(expression.name), name="effect", copy=True
        )
    return found


def glance(model: Model) -> pd.DataFrame:
    """Return one line for the whole model."""
    line = {
        "n_pieces": model.partition.n_pieces,
        "r_squared": model.rsquared,
        "adj_r_squared": model.rsquared_adj,
        "sigma": model.sigma,
        "log_lik": model.statistics.llf,
        "aic": model.aic,
        "bic": model.bic,
        "deviance": model.statistics.deviance,
        "df_residual": model.df_resid,
        "nobs": model.nobs,
        "n_dropped": model.call.dropped.total,
    }
    if model.options.regimes:
        line["n_regimes"] = model.partition.n_regimes
    if model.loss.has_link:
        line["null_deviance"] = model.statistics.null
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
