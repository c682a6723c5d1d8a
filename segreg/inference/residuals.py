"""A model's view of some of its training rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from segreg.estimate.correlated.whitener import Whitener
from segreg.estimate.final.linearised import Linearised
from segreg.estimate.losses.squares import SEARCH_CLIP, Deviance
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.model import Model
from segreg.inference.prediction.new_data import as_pandas, beside
from segreg.inference.prediction.predict import Request, fitted_part, predict
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Residuals:
    """Rows with their pieces, fitted values and influence."""

    model: Model
    design: Design
    labels: Array
    whitener: Whitener | None = None
    linearised: Linearised | None = None

    @classmethod
    def of(cls, model: Model, design: Design) -> "Residuals":
        """Locate the rows."""
        return cls(model, design, model.partition.locate(design.coordinates))

    @property
    def is_sample(self) -> bool:
        """Whether these are only some of the rows behind the coefficients."""
        return len(self.design) < self.model.nobs

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each piece."""
        return rows_by_piece(self.labels, self.model.partition.n_pieces)

    @cached_property
    def _shifted_fit(self) -> Array:
        values, effects = fitted_part(self.model, self.design, self.labels), self.model.effects
        return (
            values + effects.at(self.design.absorbed)
            if effects and self.design.absorbed is not None
            else values
        )

    @property
    def eta(self) -> Array:
        """The linear predictor, offset included."""
        values = self._shifted_fit + self.model.fits.shift[-1]
        return values if self.design.offset is None else values + self.design.offset

    @property
    def fitted(self) -> Array:
        """The fitted values."""
        loss = self.model.loss
        return loss.mean(self.eta) if isinstance(loss, Deviance) else self.eta

    @cached_property
    def resid(self) -> Array:
        """Response less fitted value."""
        if self.model.encoder.family:
            return self.design.table[:, -1] - self.fitted
        return self.design.table[:, -1] - self.model.fits.shift[-1] - self._shifted_fit

    @cached_property
    def weighted(self) -> Array:
        """The residuals times the root of their weights; in a family, Pearson's."""
        if family := self.model.encoder.family:
            spread = np.sqrt(family.distribution.variance(self.fitted)).clip(1e-100)
            return self.resid * self.design.root_weights() / spread
        return (
            self.resid if self.design.weights is None else self.resid * self.design.root_weights()
        )

    @cached_property
    def whitened(self) -> Array:
        """The weighted residuals less any correlation; in a family, the deviance residuals."""
        if isinstance(loss := self.model.loss, Deviance):
            return loss.signed_roots(
                self.design.table[:, -1], self.eta, self.design.root_weights() ** 2
            )
        return self.whitener(self.weighted[:, None])[:, 0] if self.whitener else self.weighted

    @property
    def tested(self) -> Array:
        """Residuals of mean 0 that no outlier dominates if the model itself resists those."""
        if self.model.call.form.loss:
            bound = SEARCH_CLIP * np.sqrt(self.model.fits.variance[self.labels])
            return np.clip(self.weighted, -bound, bound)
        return self.weighted if self.model.encoder.family else self.whitened

    @cached_property
    def mimic(self) -> Linearised:
        """The least squares that mimics the fit."""
        weights = self.design.root_weights() ** 2
        return self.linearised or Linearised(
            self.design, self.labels, self.model.fits, weights, self.resid, False
        )

    @cached_property
    def influence(self) -> pd.DataFrame:
        """R's `hatvalues`, `rstandard`, `rstudent` and `cooks.distance`, each in its own piece.

        With a field, they are those of the whitened rows.
        """
        fits = self.model.fits
        leverage = (self.whitener or replace(self.mimic)).leverage()
        leverage[leverage > 1 - 1e-10] = 1.0
        free, degrees = np.where(leverage < 1, 1 - leverage, np.nan), fits.df_resid[self.labels]
        if self.linearised and self.linearised.together:
            degrees = np.full(len(free), fits.df_resid.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            standard = self.whitened / np.sqrt(fits.variance[self.labels] * free)
            others = np.where(degrees > 1, degrees - 1, np.nan) / (degrees - standard**2)
            pearson, rank = standard, fits.rank[self.labels]
            if self.model.encoder.family:  # R's approximations for a GLM.
                pearson = self.weighted / np.sqrt(fits.variance[self.labels] * free)
                others = (1 + leverage * ((pearson / standard) ** 2 - 1)).clip(0)
            elif self.model.call.form.loss:
                others = np.ones(len(free))
            columns = {
                "piece": self.labels.astype(np.int64),
                "leverage": leverage,
                "std_resid": standard,
                "student_resid": standard * np.sqrt(others),
                "cooks_d": pearson**2 * leverage / (free * rank),
            }
        return pd.DataFrame(columns, index=self.design.index)

    def series(self, name: str) -> pd.Series:
        """Return a copy of `piece`, `fitted` or `resid` on the rows' index."""
        values = self.labels.astype(np.int64) if name == "piece" else getattr(self, name)
        return pd.Series(values, self.design.index.copy(), name=name, copy=True)

    def predict(self, request: Request) -> pd.Series | pd.DataFrame:
        """Predict the rows."""
        values = predict(self.model, self.design, request)
        return as_pandas(values, np.ones(len(values), bool), self.design.index.copy())

    def augment(self, variables: pd.DataFrame) -> pd.DataFrame:
        """Put each row's results beside its `variables`, whose names take precedence."""
        added = {"piece": self.labels.astype(np.int64), "fitted": self.fitted, "resid": self.resid}
        added |= {
            name: self.influence[name].to_numpy() for name in ("leverage", "std_resid", "cooks_d")
        }
        return beside(variables, added)
