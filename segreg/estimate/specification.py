"""The kind of model that a fit's options ask for."""

from dataclasses import dataclass, field
from typing import Any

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
FLAT = (None, "first", "last")


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula does not say of a model."""

    loss: Loss = SQUARES
    continuous: bool = False
    correlation: Structure | None = None
    covariance: Covariance = field(default_factory=Covariance)
    regimes: bool = False
    given: bool = False
    """Whether the caller gave the cuts."""
    flat: str | None = None
    """Which of the lines that meet has no slope: one of `FLAT`."""

    @classmethod
    def of(cls, family: Family | None, loss: str | None, **others: Any) -> "Specification":
        """Take the options."""
        chosen: Loss = LOSSES[loss]
        if family:
            chosen = NegativeBinomial(family) if family.fits_shape else Deviance(family)
        return cls(chosen, **others)

    @property
    def remedy_for_divergence(self) -> str:
        """What to try if the fit does not converge."""
        if self.correlation:
            return "Try another correlation=, or add a missing trend or regressor."
        return "Try another link, or fewer terms." if self.loss.has_link else "Try fewer terms."

    @property
    def flat_piece(self) -> int:
        """The index of the piece that is `flat`."""
        return 0 if self.flat == "first" else -1

    @property
    def could_resist_outliers(self) -> bool:
        """Whether Huber's loss could take the place of this one."""
        return self.loss.is_quadratic and self.correlation is None

    def is_least_squares(self, encoder: Encoder) -> bool:
        """Tell whether each regime's coefficients are least squares on its own rows."""
        are_linked = encoder.shared or encoder.absorbed or self.continuous or self.correlation
        return self.loss.is_quadratic and not are_linked

    def is_plain(self, encoder: Encoder) -> bool:
        """Tell whether their standard errors are too."""
        return self.is_least_squares(encoder) and not self.given

    def pools_noise(self, encoder: Encoder) -> bool:
        """Tell whether the pieces are one regression, with one noise level."""
        return bool(encoder.shared or encoder.absorbed or self.continuous or self.given)
