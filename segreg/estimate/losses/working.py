"""Least squares on the working rows that stand for a family's, under correlated errors."""

from dataclasses import dataclass

from segreg.estimate.losses.base import Loss, Squares
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Working(Squares):
    """It keeps what the family knows of the noise."""

    has_dispersion: bool
    is_weak: bool

    @classmethod
    def of(cls, loss: Loss, y: Array, w: Array) -> "Working":
        """Take a family's loss, with its responses and weights."""
        return cls(not loss.known_dispersion, loss.has_weak_rows(y, w))

    @property
    def known_dispersion(self) -> bool:
        """Whether it is 1."""
        return not self.has_dispersion

    def has_weak_rows(self, y: Array, w: Array) -> bool:
        """Answer for the family's rows."""
        return self.is_weak
