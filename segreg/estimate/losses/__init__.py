"""How misfit is measured: least squares, a family's deviance, or Huber's loss."""

from segreg.estimate.losses.base import SQUARES, Loss
from segreg.estimate.losses.deviance import Deviance
from segreg.estimate.losses.huber import Huber
from segreg.estimate.losses.negative_binomial import NegativeBinomial
from segreg.formula.options import Options


def loss_of(options: Options) -> Loss:
    """Return the loss that `family=` and `loss=` ask for."""
    if family := options.family:
        return NegativeBinomial(family) if family.fits_shape else Deviance(family)
    return Huber() if options.loss else SQUARES
