"""What other libraries look for on a result."""

from typing import Any

import pandas as pd

from segreg.inference.model import Model
from segreg.report import tables


class MakeTables:
    """The attributes by which `maketables.ETable` reads a model."""

    _model: Model

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = tables.tidy(self._model, 0.05).dropna(subset="estimate")
        noun, several = self._model.noun, self._model.partition.n_regimes > 1
        table = table.drop_duplicates([noun, "term"])
        names = [
            f"{term} ({noun} {piece})" if several and pd.notna(piece) else term
            for piece, term in zip(table[noun], table["term"], strict=True)
        ]
        table = table.loc[:, "estimate":]
        return table.set_axis(names).set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        model, line = self._model, tables.glance(self._model).iloc[0]
        names = {"r2": "r_squared", "adj_r2": "adj_r_squared", "ll": "log_lik", "rmse": "sigma"}
        own = {
            "N": model.nobs,
            "n_pieces": model.partition.n_pieces,
            "se_type": model.covariance.kind,
        }
        value = own.get(key, line.get(names.get(key, key)))
        return None if pd.isna(value) else value

    @property
    def __maketables_depvar__(self) -> str:
        return self._model.encoder.parsed.response.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._model.encoder.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._model.covariance.kind}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return (
            {"n_pieces": "Pieces", "r2": "Deviance explained"}
            if self._model.loss.has_link
            else {"n_pieces": "Pieces"}
        )

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_pieces", "r2"]
