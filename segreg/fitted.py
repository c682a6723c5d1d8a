"""The half of `Results` that holds the model and has its attributes."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from segreg import storage
from segreg.core import undocumented
from segreg.errors import SegregError
from segreg.inference import comparison, shrinkage
from segreg.inference.diagnostics import Checks, check_residuals
from segreg.inference.model import Model
from segreg.inference.prediction import beside
from segreg.inference.residuals import Training
from segreg.model.estimates import Estimates
from segreg.model.sandwich import across_pieces
from segreg.pieces import Piece
from segreg.report import correlations, tables
from segreg.report.numbers import count
from segreg.report.tables import MakeTables


class Fitted(MakeTables):
    """The attributes of a result. They hand the work on, and remember what was costly."""

    _model: Model
    _training: Training | None
    _saved: storage.Saved | None
    _latest: dict[str, Any]

    def __init__(
        self, model: Model, training: Training | None, saved: storage.Saved | None = None
    ) -> None:
        vars(self).update(_model=model, _training=training, _saved=saved, _latest={})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are immutable; {name} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._training, self._saved)

    def __repr__(self) -> str:
        size = f"{count(self.n_pieces, 'piece')}, {count(self.nobs, 'row')}"
        return f"<segreg.Results: {self._model.encoder.formula}; {size}>"

    def _rows(self, what: str) -> Training:
        if self._training is None:
            raise SegregError(
                f"{what} needs the training rows, which a saved model does not hold. "
                "Fit again, or pass the data to predict() or locate()."
            )
        return self._training

    @cached_property
    def _pieces(self) -> tuple[Piece, ...]:
        return tuple(Piece(self._model, k, self._rows) for k in range(self.n_pieces))

    @cached_property
    def _checks(self) -> Checks:
        if self._saved is not None:
            return self._saved.checks
        return check_residuals(self._rows("summary()"))

    @cached_property
    def _shrunk(self) -> shrinkage.Shrunk:
        return shrinkage.shrink(self._model) if self._saved is None else self._saved.shrunk

    @cached_property
    def _across(self) -> Estimates:
        """The fits, with the covariance between pieces that have clusters in common."""
        fits = self._model.estimates
        if not self._model.lacks_joint:
            return fits
        comparison.check_width(fits.estimable.size, "A covariance across clusters")
        rows = self._rows("A covariance across the clusters of so many pieces").residuals
        if len(rows.design) < self.nobs:
            raise SegregError(
                f"A Dask fit of {fits.estimable.size:,} coefficients keeps no covariance across "
                "pieces that share clusters. Use bse, or fit fewer pieces."
            )
        return replace(fits, joint=across_pieces(fits, rows.working_fit, self._model.covariance))

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._model.encoder.formula

    @property
    def n_pieces(self) -> int:
        """The number of pieces. They are numbered from 0, in the order of their lower corners."""
        return self._model.partition.n_pieces

    @property
    def regimes(self) -> pd.Series:
        """Each piece's regime. Without `regimes=True`, each piece is its own."""
        regimes = self._model.partition.regimes
        return pd.Series(regimes, name="regime", dtype="int64", copy=True).rename_axis("piece")

    @property
    def n_regimes(self) -> int:
        """The number of regimes. They are numbered from 0, in the order of their first pieces."""
        return self._model.partition.n_regimes

    @property
    def nobs(self) -> int:
        """The number of rows behind the coefficients."""
        return self._model.nobs

    @property
    def pieces(self) -> tuple[Piece, ...]:
        """Each piece's `rule`, `bounds`, `nobs` and statsmodels results `ols` and `result`."""
        return self._pieces

    @property
    def rectangles(self) -> pd.DataFrame:
        """By piece: `<coord>_lower` and `<coord>_upper`, or a categorical's levels; and `nobs`."""
        table = self._model.rules.table().assign(nobs=self._model.sizes.copy())
        if self._model.options.regimes:
            return beside(table, {"regime": self.regimes})
        return table

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, piece by term; NaN where aliased. Shared ones repeat in every piece."""
        return tables.by_term(self._model, self._model.fits.params)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, piece by term."""
        if undocumented.is_asked_by_maketables():
            raise AttributeError("bse")
        return tables.by_term(self._model, self._model.fits.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The t or z statistics, piece by term."""
        return tables.by_term(self._model, self._model.fits.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, piece by term."""
        return tables.by_term(self._model, self._model.fits.pvalues)

    @property
    def shrunk_params(self) -> pd.DataFrame:
        """The coefficients behind `predict(shrink=True)`, piece by term."""
        return tables.shrunk(self._model, self._shrunk.coefficients)

    @property
    def correlation(self) -> correlations.Correlation | None:
        """The errors' `shares`, `ranges` and `nugget`; None if they were taken as independent."""
        return correlations.correlation_of(self._model)

    @property
    def labels(self) -> pd.Series:
        """The piece of each row used."""
        return self._rows("labels").series("piece")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row used: its piece's alone, without any field."""
        return self._rows("fittedvalues").series("fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted value, for each row used."""
        return self._rows("resid").series("resid")

    @property
    def df_resid(self) -> int:
        """The rows, less the coefficients, any absorbed effects and the cuts that were found."""
        return self._model.df_resid

    @property
    def sigma(self) -> float:
        """The residual standard error, `sqrt(RSS / df_resid)`; with a field, it includes that.

        In a family it is the root of the dispersion, and under Huber's loss a robust scale.
        """
        return self._model.sigma

    @property
    def deviance(self) -> float:
        """The misfit that was minimised: the RSS, a family's deviance, or Huber's loss."""
        return self._model.statistics.deviance

    @property
    def rsquared(self) -> float:
        """R-squared; about zero instead of the mean if the design spans no constant.

        In a family it is the share of the deviance explained, and under Huber's loss NaN. It
        leaves out any field, and can be negative if that holds much of the overall level.
        """
        return self._model.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the coefficients and cuts."""
        return self._model.rsquared_adj

    @property
    def llf(self) -> float:
        """The log-likelihood, with one noise level for all pieces; NaN if the model has none."""
        return self._model.statistics.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Cuts count as parameters; as in statsmodels, sigma does not."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the parameters of `aic`."""
        return self._model.bic
