"""A fitted model as plain values: everything but the training rows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segreg.estimate.assembly import PLAIN, Form, is_joint
from segreg.estimate.effects.fitted import ABSOLUTE, Effects
from segreg.estimate.field.fitted import Field
from segreg.estimate.fits import Fits, fit_pieces
from segreg.estimate.losses.squares import Loss, Overall, loss_of
from segreg.estimate.sums import Sums
from segreg.formula.design import Dropped
from segreg.formula.encoding.encoder import Encoder
from segreg.geometry.partition import Partition
from segreg.inference.coefficients.covariance import Covariance
from segreg.inference.ranges import Ranges
from segreg.runtime.jit import Array
from segreg.search.finding import Search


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
    form: Form = PLAIN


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
    overall: Overall | None = None
    """With absorbed effects; or with a family or Huber's loss, where `sums` are of working rows."""
    effects: Effects | None = None

    @property
    def loss(self) -> Loss:
        """How misfit is measured."""
        return loss_of(self.encoder.family, self.call.form.loss)

    @property
    def is_plain(self) -> bool:
        """Whether each piece is least squares on its own rows."""
        return not (
            self.field or self.call.form.continuous or is_joint(self.encoder, self.call.form)
        )

    @property
    def lacks_joint(self) -> bool:
        """Whether pieces that were fitted apart may have clusters in common."""
        return (
            self.call.covariance.kind == "cluster"
            and self.fits.joint is None
            and len(self.fits.rss) > 1
        )

    @property
    def warnings(self) -> list[str]:
        """What makes the numbers unsafe to use."""
        found = []
        if not self.call.converged:
            remedy = "Try another correlation=, or add a missing trend or regressor."
            remedy = remedy if self.field else "Try another link, or fewer terms."
            found.append(
                f"The fit did not converge, so its pieces and standard errors may be off. {remedy}"
            )
        if self.overall and (remarks := self.overall.remarks):
            causes = [f"in piece {piece} {cause}" for piece, cause in remarks.items()]
            more = f", and likewise in {len(causes) - 3} more" * (len(causes) > 3)
            found.append(
                f"Some coefficients have no finite estimate: {'; '.join(causes[:3])}{more}. Their "
                "values and errors mean nothing, but the fitted values hold."
            )
        return found

    @property
    def intercept(self) -> bool:
        """Whether the first term is the intercept."""
        return self.encoder.intercept

    @cached_property
    def pooled(self) -> Fits:
        """The one-piece fit."""
        return fit_pieces(self.sums.pooled, self.intercept)

    @property
    def one_piece(self) -> Array:
        """The coefficients of one piece, by the same method as the pieces'."""
        source = self.field or self.overall
        return source.pooled if source else self.pooled.coefficients[0]

    @property
    def one_piece_params(self) -> Array:
        """The same for the design as the user wrote it."""
        params = replace(self.pooled, coefficients=self.one_piece[None]).params[0]
        return (
            np.where((self.effects.baseline == ABSOLUTE).all(axis=0), params, np.nan)
            if self.effects
            else params
        )

    @cached_property
    def own(self) -> Sums:
        """The sums of the terms that vary, with the shared ones taken from y."""
        if not self.fits.shared:
            return self.sums
        return self.sums.less_shared(self.fits.varying, self.fits.coefficients[0])

    @property
    def own_intercept(self) -> bool:
        """Whether each piece has an intercept of its own."""
        return self.intercept and 0 not in self.fits.shared

    @cached_property
    def plain(self) -> Fits:
        """Least squares on `own` in each piece, whatever the model."""
        if self.is_plain:
            return self.fits
        keep = (
            self.fits.estimable & self.fits.varying
            if self.encoder.family and not self.call.form.continuous
            else None
        )
        return fit_pieces(self.own, self.own_intercept, keep=keep)

    @cached_property
    def own_pooled(self) -> Fits:
        """The same in one piece."""
        return fit_pieces(self.own.pooled, self.own_intercept) if self.fits.shared else self.pooled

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
        """The coefficients, the absorbed effects, and the cuts unless lines meet there."""
        cuts = 0 if self.call.form.continuous else self.partition.n_pieces - 1
        return self.fits.n_coefficients + cuts + (self.effects.rank if self.effects else 0)

    @property
    def df_resid(self) -> int:
        """Rows less parameters."""
        return self.nobs - self.n_parameters

    @property
    def rss(self) -> float:
        """The weighted residual sum of squares: whitened with a field, Pearson's in a family."""
        return float(self.fits.rss.sum())

    @property
    def deviance(self) -> float:
        """The misfit that the model minimises."""
        return self.overall.deviance if self.overall else self.rss

    @property
    def one_piece_deviance(self) -> float:
        """The same for one piece, with independent errors."""
        return self.overall.one_piece if self.overall else float(self.pooled.rss[0])

    @property
    def sigma(self) -> float:
        """The residual standard error; a robust scale, or the root of a family's dispersion."""
        if self.loss.known_dispersion:
            return 1.0
        if self.overall and self.call.form.loss:
            return self.overall.sigma
        return math.sqrt(self.rss / self.df_resid) if self.df_resid > 0 else math.nan

    @cached_property
    def tss(self) -> float:
        """The total sum of squares: about the mean if the design spans a constant."""
        if self.overall:
            return self.overall.null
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
            return self.explained(self.deviance)
        both = np.c_[-self.fits.coefficients, np.ones(self.partition.n_pieces)]
        return self.explained(float((np.einsum("kij,kj->ki", self.sums.factor, both) ** 2).sum()))

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the parameters."""
        if self.df_resid <= 0:
            return math.nan
        return (
            1
            - (1 - self.rsquared)
            * (self.nobs - bool(self.has_constant or self.effects))
            / self.df_resid
        )

    @property
    def llf(self) -> float:
        """The log-likelihood, with one noise level for all pieces."""
        if self.overall and not self.effects:
            return self.overall.llf
        volume = self.field.log_determinant if self.field else 0.0
        return gaussian_likelihood(self.rss, self.nobs, self.sums.log_weight - volume)

    @property
    def n_counted(self) -> int:
        """The parameters of `aic` and `bic`."""
        return self.n_parameters + (self.field.n_parameters if self.field else 0)

    @property
    def aic(self) -> float:
        """As in statsmodels, sigma is not counted."""
        return 2 * self.n_counted - 2 * self.llf

    @property
    def bic(self) -> float:
        """As in statsmodels, sigma is not counted."""
        return math.log(self.nobs) * self.n_counted - 2 * self.llf


def gaussian_likelihood(rss: float, nobs: int, log_weight: float) -> float:
    """Return the log-likelihood at the best noise level."""
    if rss <= 0:
        return math.inf
    return (log_weight - nobs * (math.log(2 * math.pi * rss / nobs) + 1)) / 2
