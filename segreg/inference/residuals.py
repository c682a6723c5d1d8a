"""A model's view of some of its training rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from segreg.core import qr
from segreg.core.jit import Array
from segreg.core.ranks import rows_by_piece
from segreg.core.workers import blocks
from segreg.covariance.errors import Correlated
from segreg.formula.design import Design
from segreg.inference.model import Model
from segreg.inference.prediction import Request, as_pandas, beside, predict
from segreg.model.coefficients import WorkingFit
from segreg.search.cost import Settings


@dataclass(frozen=True, eq=False)
class Residuals:
    """Rows with their pieces, fitted values and influence."""

    model: Model
    working_fit: WorkingFit

    @classmethod
    def of(cls, model: Model, design: Design) -> "Residuals":
        """Locate other rows than those that were fitted."""
        labels = model.partition.locate_regimes(design.coordinates)
        return cls(model, WorkingFit.of_least_squares(design, labels, model.fits))

    @property
    def design(self) -> Design:
        """The rows."""
        return self.working_fit.design

    @property
    def labels(self) -> Array:
        """Each row's regime."""
        return self.working_fit.labels

    @cached_property
    def pieces(self) -> Array:
        """Each row's piece."""
        return self.model.partition.locate(self.design.coordinates)

    @property
    def is_sample(self) -> bool:
        """Whether these are only some of the rows behind the coefficients."""
        return len(self.design) < self.model.nobs

    @cached_property
    def members(self) -> list[Array]:
        """The rows of each regime."""
        return rows_by_piece(self.labels, self.model.partition.n_regimes)

    @cached_property
    def piece_members(self) -> list[Array]:
        """The rows of each piece."""
        return rows_by_piece(self.pieces, self.model.partition.n_pieces)

    @cached_property
    def _shifted(self) -> tuple[Array, Array]:
        """The response and the linear predictor, less the shift that keeps their digits."""
        model, design, fits = self.model, self.design, self.model.fits
        eta = np.empty(len(design))
        for rows in blocks(len(design), qr.block_rows(len(fits.shift))):
            x = design.table[rows, :-1] - fits.shift[:-1]
            eta[rows] = np.einsum("ij,ij->i", x, fits.coefficients.take(self.labels[rows], axis=0))
        for part in model.parts:
            eta += part.fitted(design)
        return design.table[:, -1] - fits.shift[-1], eta + model.loss.offset_of(design)

    @property
    def _weights(self) -> Array:
        return np.ones(len(self.design)) if self.design.weights is None else self.design.weights

    @property
    def at_fit(self) -> tuple[Array, Array, Array]:
        """The shifted response and linear predictor, and the weights, as a loss takes them."""
        return *self._shifted, self._weights

    @property
    def eta(self) -> Array:
        """The linear predictor, offset included."""
        eta, offset = self._shifted[1] + self.model.fits.shift[-1], self.design.offset
        return eta if offset is None or self.model.loss.has_link else eta + offset

    @property
    def fitted(self) -> Array:
        """The fitted values."""
        return self.model.distribution.mean(self.eta)

    @cached_property
    def resid(self) -> Array:
        """Response less fitted value."""
        y, eta = self._shifted
        return y - self.model.distribution.mean(eta)

    @cached_property
    def weighted(self) -> Array:
        """The residuals times the root of their weights; in a family, Pearson's."""
        return self.model.distribution.pearson_residuals(*self.at_fit)

    @cached_property
    def _standard(self) -> Array:
        """The `weighted` residuals or, under a correlation, the whitened working ones."""
        errors = self.working_fit.errors
        return errors.whiten(self.working_fit.residuals) if errors.correlation else self.weighted

    @cached_property
    def whitened(self) -> Array:
        """The `_standard` residuals; in a family with independent rows, the deviance residuals."""
        if self.working_fit.errors.correlation:
            return self._standard
        return self.model.distribution.deviance_residuals(*self.at_fit)

    @property
    def tested(self) -> Array:
        """Residuals of mean 0 that no outlier dominates if the model itself resists those."""
        return self.model.distribution.tested(self._standard, self.model.fits.variance[self.labels])

    @cached_property
    def influence(self) -> pd.DataFrame:
        """R's `hatvalues`, `rstandard`, `rstudent` and `cooks.distance`, each in its own piece.

        With a field, they are those of the whitened rows.
        """
        model, fits, leverage = self.model, self.model.fits, self.working_fit.leverage()
        leverage[leverage > 1 - 1e-10] = 1.0
        free, degrees = np.where(leverage < 1, 1 - leverage, np.nan), fits.df_resid[self.labels]
        groups = self.labels
        if model.options.pools_noise(model.encoder):
            degrees, groups = np.full(len(free), fits.df_resid.sum()), np.zeros_like(groups)
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = np.sqrt(fits.variance[self.labels] * free)
            standard, pearson = self.whitened / spread, self._standard / spread
            total = np.bincount(groups, self.whitened**2)[groups] / fits.variance[self.labels]
            others = np.sqrt((total - standard**2) / np.where(degrees > 1, degrees - 1, np.nan))
            columns = {
                "piece": self.pieces.astype(np.int64),
                "leverage": leverage,
                "std_resid": standard,
                "student_resid": model.distribution.studentised(
                    standard, pearson, leverage, others
                ),
                "cooks_d": pearson**2 * leverage / (free * fits.rank[self.labels]),
            }
        return pd.DataFrame(columns, index=self.design.index)

    def series(self, name: str) -> pd.Series:
        """Return a copy of `piece`, `fitted` or `resid` on the rows' index."""
        values = self.pieces.astype(np.int64) if name == "piece" else getattr(self, name)
        return pd.Series(values, self.design.index.copy(), name=name, copy=True)

    def predict(self, request: Request) -> pd.Series | pd.DataFrame:
        """Predict the rows."""
        values = predict(self.model, self.design, request)
        return as_pandas(values, np.ones(len(values), bool), self.design.index.copy())

    def augment(self, variables: pd.DataFrame) -> pd.DataFrame:
        """Put each row's results beside its `variables`, whose names take precedence."""
        added = {"piece": self.pieces.astype(np.int64)}
        if self.model.has_regimes:
            added["regime"] = self.labels.astype(np.int64)
        added |= {"fitted": self.fitted, "resid": self.resid}
        added |= {
            name: self.influence[name].to_numpy() for name in ("leverage", "std_resid", "cooks_d")
        }
        return beside(variables, added)


class Training(Protocol):
    """The rows behind a model."""

    @property
    def residuals(self) -> Residuals:
        """The rows behind the coefficients, or a sample of them."""

    @property
    def searched(self) -> Design:
        """The rows that chose the partition, or a sample of them."""

    @property
    def whole(self) -> Design:
        """All the rows used, or a sample, with no levels ordered by the response."""

    @property
    def asked(self) -> Settings:
        """The options of the search, before any was chosen from the data."""

    @property
    def guide(self) -> Correlated | None:
        """The correlation of the searched rows, if it chose the pieces and the fit lacks it."""

    def series(self, name: str) -> Any:
        """Return `piece`, `fitted` or `resid` for every row."""

    def augment(self) -> Any:
        """Return the formula's columns beside each row's results."""

    def predict(self, request: Request) -> Any:
        """Predict the rows."""

    def piece(self, piece: int) -> Design:
        """Return the rows of one piece."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """Training rows that were copied from the caller's frame."""

    residuals: Residuals
    searched: Design
    whole: Design
    asked: Settings
    guide: Correlated | None

    def series(self, name: str) -> Any:
        return self.residuals.series(name)

    def augment(self) -> Any:
        return self.residuals.augment(self.residuals.design.frame())

    def predict(self, request: Request) -> Any:
        return self.residuals.predict(request)

    def piece(self, piece: int) -> Design:
        return self.residuals.design.numbers_only().take(self.residuals.piece_members[piece])
