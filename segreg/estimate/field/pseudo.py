"""What correlated errors need to know of a generalised linear model's rows."""

from typing import Protocol, Self

from segreg.runtime.jit import Array


class GaussianRows(Protocol):
    """Gaussian pseudo-data that stand for a family's rows. `model/pseudo_data.py` makes them."""

    @property
    def weights(self) -> Array:
        """Each row's precision, without a nugget."""

    @property
    def surplus(self) -> float:
        """What the family's deviance has beyond that of these rows, but for a constant."""

    @property
    def known_dispersion(self) -> bool: ...

    def own_variance(self, nugget: float) -> Array:
        """Return each row's variance, with the nugget."""

    def take(self, rows: Array) -> Self: ...
