"""The kind of model that a fit's options ask for."""

from dataclasses import dataclass, field

from segreg.estimate.covariance import Covariance
from segreg.estimate.losses.base import SQUARES, Loss
from segreg.estimate.losses.deviance import Deviance
from segreg.estimate.losses.huber import Huber
from segreg.estimate.losses.negative_binomial import NegativeBinomial
from segreg.formula.correlation import Structure
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.family import Family

LOSSES = {loss.option: loss for loss in (SQUARES, Huber())}
"""By the value of `loss=`."""


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula does not say of a model."""

    loss: Loss = SQUARES
    continuous: bool = False
    correlation: Structure | None = None
    covariance: Covariance = field(default_factory=Covariance)

    @classmethod
    def of(
        cls,
        family: Family | None,
        loss: str | None,
        continuous: bool,
        correlation: Structure | None,
        covariance: Covariance,
    ) -> "Specification":
        """Take the options."""
        chosen: Loss = LOSSES[loss]
        if family:
            chosen = NegativeBinomial(family) if family.fits_shape else Deviance(family)
        return cls(chosen, continuous, correlation, covariance)

    @property
    def remedy_for_divergence(self) -> str:
        """What to try if the fit does not converge."""
        if self.correlation:
            return "Try another correlation=, or add a missing trend or regressor."
        return "Try another link, or fewer terms." if self.loss.has_link else "Try fewer terms."

    @property
    def could_resist_outliers(self) -> bool:
        """Whether Huber's loss could take the place of this one."""
        return self.loss.is_quadratic and self.correlation is None

    def is_plain(self, encoder: Encoder) -> bool:
        """Tell whether each piece is least squares on its own rows."""
        return self.loss.is_quadratic and not self.correlation and not self.pools_noise(encoder)

    def pools_noise(self, encoder: Encoder) -> bool:
        """Tell whether the pieces are one regression, with one noise level."""
        return bool(encoder.shared or encoder.absorbed or self.continuous)
