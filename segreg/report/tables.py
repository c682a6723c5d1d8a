"""A model's numbers as data frames."""

import re
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Cut
from segreg.errors import SegregError
from segreg.formula.coordinates import Coordinate, interval_text
from segreg.inference.model import Model
from segreg.model.estimates import ABSOLUTE
from segreg.model.parts import Effects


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
    if model.has_regimes:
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
    if model.has_regimes:
        line["n_regimes"] = model.partition.n_regimes
    if model.loss.has_link:
        line["null_deviance"] = model.statistics.null
    return pd.DataFrame([line])


def cuts(model: Model, found: list[Cut], intervals: Array) -> pd.DataFrame:
    """Return a line for each cut, in the user's units."""
    lines = []
    for cut, (lower, upper) in zip(found, intervals, strict=True):
        coordinate = model.encoder.coordinates[cut.axis]
        places = _places(coordinate, cut.position, lower, upper)
        lines.append([coordinate.name, *places, cut.below, cut.above])
    columns = ["coordinate", "position", "lower", "upper", "pieces_below", "pieces_above"]
    return pd.DataFrame(lines, columns=columns).rename_axis("cut")


def _places(coordinate: Coordinate, position: float, lower: float, upper: float) -> list[Any]:
    if not coordinate.levels:
        return list(
            coordinate.decode(coordinate.as_typed(np.array([position, lower, upper]))).tolist()
        )
    # Among levels, a cut is named by the first level above it.
    first = coordinate.levels[int(np.ceil(position))]
    if coordinate.kind == "unordered":
        return [first, None, None]
    return [first, coordinate.levels[int(lower) + 1], coordinate.levels[int(np.ceil(upper))]]


MOST_LISTED = 12  # Pieces whose rules, sizes and cuts get lines of their own.
SPELLED = {"_": " ", "&": " and ", "%": " pct", "#": " no. ", "<": " below ", ">": " above "}


def _plain(text: str) -> str:
    """Spell out or drop what LaTeX would act on, since maketables passes text on as it is."""
    text = re.sub(r"[\\{}$^~|]", "", text.replace("<=", "≤").replace(">=", "≥"))
    return " ".join("".join(SPELLED.get(char, char) for char in text).split())


class MakeTables:
    """The attributes by which `maketables.ETable` reads a model.

    It takes the labels of statistics from a table's first model only, so each key is its own label.
    """

    _model: Model

    def _costly(self, name: str) -> Any:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        noun, several = self._model.noun, self._model.partition.n_regimes > 1
        table = tidy(self._model, 0.05).dropna(subset="estimate")
        table = table.drop_duplicates([noun, "term"])
        # As an interaction, the term still gets the caller's label.
        names = [
            f"{term}:{noun} {number}" if several and pd.notna(number) else term
            for number, term in zip(table[noun], table["term"], strict=True)
        ]
        table = table.loc[:, "estimate":].set_axis(names)
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        model = self._model
        is_squares = model.options.minimises_squares
        rsquared = None if model.loss.has_link else model.share_explained
        own = {
            "N": model.nobs,
            "Pieces": model.partition.n_pieces,
            "n_pieces": model.partition.n_pieces,
            "se_type": model.covariance.kind,
            "r2": rsquared,
            "adj_r2": None if model.loss.has_link or model.field else model.rsquared_adj,
            "r2_within": model.rsquared_within,
            "Deviance explained": model.share_explained if model.loss.has_link else None,
            "rmse": np.sqrt(model.statistics.unexplained / model.nobs) if is_squares else None,
        }
        line, names = glance(model).iloc[0], {"ll": "log_lik"}
        value = own[key] if key in own else self._lines().get(key, line.get(names.get(key, key)))
        return None if pd.isna(value) else value

    def _lines(self) -> dict[str, Any]:
        """Return each piece's rule and size, and each cut's interval."""
        model, lines = self._model, dict[str, Any]()
        if not 1 < model.partition.n_pieces <= MOST_LISTED:
            return lines
        rules = model.rules
        for piece, regime in enumerate(model.partition.regimes):
            lines[f"Piece {piece}"] = _plain(rules.in_words(piece))
            lines[f"Observations in piece {piece}"] = int(model.sizes[piece])
            if model.has_regimes:
                lines[f"Regime of piece {piece}"] = int(regime)
        try:
            intervals = np.empty((0, 2)) if model.options.given else self._costly("cuts")
        except SegregError:  # A saved model has no rows to measure them on.
            return lines
        for number, (cut, ends) in enumerate(zip(model.partition.cuts, intervals, strict=False)):
            coordinate = model.encoder.coordinates[cut.axis]
            if not coordinate.levels:
                text = interval_text(coordinate, coordinate.as_typed(ends))
                lines[f"Cut {number} (95 pct. interval)"] = _plain(f"{coordinate.name}: {text}")
        return lines

    @property
    def __maketables_depvar__(self) -> str:
        return self._model.encoder.parsed.response.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._model.encoder.absorbed) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        encoder = self._model.encoder
        names = [factor.name for factor in encoder.parsed.factors]
        names += [encoder.parsed.response.name, *encoder.absorbed, *encoder.kinds]
        return {name: _plain(name) for name in names if _plain(name) != name}

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._model.covariance.kind}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_pieces": "Pieces"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        model = self._model
        fit = ["Deviance explained"] if model.loss.has_link else ["r2"]
        if not np.isnan(model.rsquared_within):
            fit.append("r2_within")
        return ["N", *fit, "Pieces", *self._lines()]
