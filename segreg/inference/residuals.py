"""A model's view of some of its training rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from segreg.estimate.correlated.whitener import Whitener
from segreg.formula.design import Design
from segreg.geometry.ranks import rows_by_piece
from segreg.inference.applying import as_pandas, beside
from segreg.inference.model import Model
from segreg.inference.prediction import Request, fitted_part, predict
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Residuals:
    """Rows with their pieces, fitted values and influence."""

    model: Model
    design: Design
    labels: Array
    whitener: Whitener | None = None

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
    def resid(self) -> Array:
        """Response less fitted value."""
        response = self.design.table[:, -1] - self.model.fits.shift[-1]
        return np.asarray(response - fitted_part(self.model, self.design, self.labels))

    @property
    def fitted(self) -> Array:
        """The fitted values, offset included."""
        values = fitted_part(self.model, self.design, self.labels) + self.model.fits.shift[-1]
        return np.asarray(values if self.design.offset is None else values + self.design.offset)

    @cached_property
    def weighted(self) -> Array:
        """The residuals times the root of their weights."""
        return (
            self.resid if self.design.weights is None else self.resid * self.design.root_weights()
        )

    @cached_property
    def whitened(self) -> Array:
        """The weighted residuals, with any correlation of the model's taken out."""
        return self.whitener(self.weighted[:, None])[:, 0] if self.whitener else self.weighted

    def _leverage(self) -> Array:
        fits, leverage = self.model.fits, np.empty(len(self.design))
        for piece, rows in enumerate(self.members):
            x = self.design.table.take(rows, axis=0)[:, :-1] - fits.shift[:-1]
            orthonormal = x @ fits.inverse[piece]
            leverage[rows] = np.einsum("ij,ij->i", orthonormal, orthonormal)
        return leverage if self.design.weights is None else leverage * self.design.weights

    @cached_property
    def influence(self) -> pd.DataFrame:
        """R's `hatvalues`, `rstandard`, `rstudent` and `cooks.distance`, each in its own piece.

        With a field, they are those of the whitened rows.
        """
        fits = self.model.fits
        leverage = self.whitener.leverage() if self.whitener else self._leverage()
        leverage[leverage > 1 - 1e-10] = 1.0
        free, degrees = np.where(leverage < 1, 1 - leverage, np.nan), fits.df_resid[self.labels]
        with np.errstate(divide="ignore", invalid="ignore"):
            standard = self.whitened / np.sqrt(fits.variance[self.labels] * free)
            others = np.where(degrees > 1, degrees - 1, np.nan) / (degrees - standard**2)
            columns = {
                "piece": self.labels.astype(np.int64),
                "leverage": leverage,
                "std_resid": standard,
                "student_resid": standard * np.sqrt(others),
                "cooks_d": standard**2 * leverage / (free * fits.rank[self.labels]),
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
