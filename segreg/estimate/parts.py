"""What a fitted model has beside its coefficients, as plain values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from scipy import sparse

from segreg.estimate.fits import Fits
from segreg.formula.design import Design
from segreg.runtime.jit import Array


class Addition(NamedTuple):
    """What a part adds to the predictions of some rows.

    It was fitted to residuals, so it falls by `carriers @ means @ change` when the distinct
    coefficients rise by `change`. That offsets much of their error.
    """

    value: Array
    variance: Callable[[], Array]
    """That of its error if the coefficients were known, as a share of the noise variance."""
    carriers: sparse.csr_array
    means: sparse.csr_array
    dummies: sparse.csr_array
    """Rows by levels: how much of each effect's error is still in the predictions."""
    leaning: sparse.csr_array | None = None
    """By row and coefficient: how that error goes with the coefficients' errors, if it does."""


class Part(ABC):
    """Absorbed effects, or a field."""

    @property
    def degrees_used(self) -> int:
        """The residual degrees of freedom that it takes."""
        return 0

    @property
    def n_parameters(self) -> int:
        """Its parameters beyond those, for AIC."""
        return 0

    def fitted(self, design: Design) -> Array | float:
        """Return what it adds to the fitted values of training rows."""
        return 0.0

    def applies_to(self, design: Design) -> bool:
        """Tell whether rows were encoded with the columns that it needs."""
        return True

    @abstractmethod
    def at(self, design: Design, fits: Fits, dummies: sparse.csr_array) -> Addition:
        """Return what it adds to new rows. `dummies` are those that earlier parts have left."""
