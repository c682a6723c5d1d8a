"""A fitted model as plain values: everything but the training rows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.correlated.field import Field
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.sums import Sums
from segreg.formula.design import Dropped
from segreg.formula.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.inference.covariance import Covariance
from segreg.inference.ranges import Ranges
from segreg.runtime.jit import Array
from segreg.search.finding import Search

NOT_CONVERGED = (
    "The fit did not converge, so its pieces and standard errors may be off. Try another "
    "correlation=, or add a missing trend or regressor."
)


@dataclass(frozen=True)
class Call:
    """How a model was asked for."""

    text: str
    search: Search
    covariance: Covariance
    seed: int
    dropped: Dropped
    search_rows: int | None = None
    """With `honest=True`, the rows that chose the partition and are not used again."""
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Model:
    """The fit statistics count each cut as one parameter."""

    call: Call
    encoder: Encoder
    partition: Partition
    sums: Sums
    fits: Fits
    extent: Array
    """Axes by (least, median, greatest) of the training coordinates."""
    has_constant: bool
    """The design spans a constant, with an intercept or otherwise."""
    ranges: Ranges
    field: Field | None = None
    """The errors' correlation, if they have one. `fits` are then GLS, and `sums` stay plain."""

    @property
    def intercept(self) -> bool:
        """Whether the first term is the intercept."""
        return self.encoder.intercept

    @cached_property
    def pooled(self) -> Fits:
        """The one-piece fit."""
        return fit_pieces(self.sums.pooled, self.intercept)

    @property
    def one_piece_params(self) -> Array:
        """The coefficients of one piece, by the same method as the pieces'."""
        own = self.pooled.coefficients if self.field is None else self.field.pooled[None]
        return replace(self.pooled, coefficients=own).params[0]

    @cached_property
    def plain(self) -> Fits:
        """Least squares in each piece, whatever the errors."""
        return self.fits if self.field is None else fit_pieces(self.sums, self.intercept)

    @property
    def pooled_variance(self) -> float:
        """The one-piece fit's squared error for a row of average weight."""
        return float(self.pooled.variance[0] * self.nobs / self.sums.weight.sum())

    @property
    def nobs(self) -> int:
        """The rows behind the coefficients."""
        return int(self.sums.nobs.sum())

    @property
    def n_parameters(self) -> int:
        """The coefficients, and the cuts."""
        return self.fits.n_coefficients + self.partition.n_pieces - 1

    @property
    def df_resid(self) -> int:
        """Rows less parameters."""
        return self.nobs - self.n_parameters

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares; with a field, that of the whitened residuals."""
        return float(self.fits.rss.sum())

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return math.sqrt(self.rss / self.df_resid) if self.df_resid > 0 else math.nan

    @cached_property
    def tss(self) -> float:
        """The total sum of squares: about the mean if the design spans a constant."""
        pooled = self.sums.pooled
        y = pooled.factor[0][:, -1]
        if self.intercept:
            return float(y[1:] @ y[1:])
        if not self.has_constant:
            return float(y @ y)
        # Subtracting in the factor's basis keeps the digits that y'y - n mean^2 would lose.
        inverse = self.pooled.inverse[0]
        ones = (pooled.factor[0][:, :-1] @ inverse) @ (inverse.T @ pooled.total[0, :-1])
        return float(((y - ones * (ones @ y) / (ones @ ones)) ** 2).sum())

    def explained(self, rss: float) -> float:
        """Return R-squared for a residual sum of squares; NaN for a constant response."""
        return max(1 - rss / self.tss, 0.0) if self.tss > 0 else math.nan

    @property
    def rsquared(self) -> float:
        """R-squared of the pieces alone, whatever a field explains."""
        if self.field is None:
            return self.explained(self.rss)
        both = np.c_[-self.fits.coefficients, np.ones(self.partition.n_pieces)]
        return self.explained(float((np.einsum("kij,kj->ki", self.sums.factor, both) ** 2).sum()))

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the parameters."""
        if self.df_resid <= 0:
            return math.nan
        return 1 - (1 - self.rsquared) * (self.nobs - self.has_constant) / self.df_resid

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with one noise level for all pieces."""
        if self.rss == 0:
            return math.inf
        log_variance = math.log(2 * math.pi * self.rss / self.nobs)
        volume = self.field.log_determinant if self.field else 0.0
        return (self.sums.log_weight - volume - self.nobs * (log_variance + 1)) / 2

    @property
    def _counted(self) -> int:
        return self.n_parameters + (self.field.n_parameters if self.field else 0)

    @property
    def aic(self) -> float:
        """As in statsmodels, sigma is not counted."""
        return 2 * self._counted - 2 * self.llf

    @property
    def bic(self) -> float:
        """As in statsmodels, sigma is not counted."""
        return math.log(self.nobs) * self._counted - 2 * self.llf
