"""What other libraries look for on a result."""

import re
from typing import Any

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.rules import interval_text
from segreg.inference.model import Model
from segreg.report import tables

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
        table = tables.tidy(self._model, 0.05).dropna(subset="estimate")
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
        line, names = tables.glance(model).iloc[0], {"ll": "log_lik"}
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
            if model.options.regimes:
                lines[f"Regime of piece {piece}"] = int(regime)
        try:
            intervals = np.empty((0, 2)) if model.options.given else self._costly("cuts")
        except SegregError:  # A saved model has no rows to measure them on.
            return lines
        for number, (cut, ends) in enumerate(zip(model.partition.cuts, intervals, strict=False)):
            coordinate = model.encoder.coordinates[cut.axis]
            if not coordinate.levels:
                text = interval_text(coordinate, ends)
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
