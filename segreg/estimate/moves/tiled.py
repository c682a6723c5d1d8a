"""What the moves need of a model that is fitted in some boxes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from segreg.geometry.partition import Partition
from segreg.runtime.jit import Array
from segreg.search.refine.rows import Rows
from segreg.search.refine.slide import centre_walls


@dataclass(frozen=True, eq=False)
class Tiled(ABC):
    """Near its estimate, a model's misfit is a quadratic form r'Qr in its weighted residuals."""

    rows: Rows
    lower: Array
    upper: Array
    """The corners in ranks, pieces by axes."""
    labels: Array
    nobs: Array

    @property
    def size(self) -> int:
        """The number of pieces."""
        return len(self.lower)

    def key(self, pieces: Array | list[int]) -> bytes:
        """Identify some of the boxes."""
        return b"".join(sorted(self.lower[k].tobytes() + self.upper[k].tobytes() for k in pieces))

    def pieces_not_in(self, other: "Tiled") -> list[int]:
        """List the pieces whose boxes another state lacks."""
        theirs = {other.key([piece]) for piece in range(other.size)}
        return [piece for piece in range(self.size) if self.key([piece]) not in theirs]

    def partition(self, values: list[Array]) -> Partition:
        """Return the boxes in the user's units, given each axis's distinct values."""
        return Partition.from_boxes(*centre_walls(self.rows, self.lower, self.upper)).in_units(
            values
        )

    @property
    @abstractmethod
    def deviance(self) -> float:
        """The misfit, on the scale of chi-squared values."""

    @property
    @abstractmethod
    def variance(self) -> float:
        """The change in r'Qr that makes one unit of deviance."""

    @property
    @abstractmethod
    def scores(self) -> Array:
        """Qr, by row."""

    @abstractmethod
    def retiled(self, lower: Array, upper: Array) -> Self:
        """Return the state with other corners. Boxes may be added at the end, or flattened."""

    @abstractmethod
    def own_columns(self, rows: Array) -> Array:
        """Return the weighted terms that vary by piece."""

    @abstractmethod
    def running(self, rows: Array, values: Array) -> Array:
        """For each of `rows`, sum Q[row, other] * value over those before, and half itself."""

    @abstractmethod
    def carried(self, rows: Array, new: Array) -> Array:
        """Return the change in r'Qr as one after another of `rows` takes a `new` piece's fit."""

    @abstractmethod
    def fusing_losses(self, below: Array, above: Array) -> Array:
        """Estimate the rise in deviance if each pair of pieces had one fit."""

    def stepped(self, rows: Array, step: Array) -> Array:
        """Return the change in r'Qr as the residuals of `rows`, in turn, rise by `step`."""
        return np.cumsum(2 * step * (self.scores[rows] + self.running(rows, step[:, None])[:, 0]))


def solid_boxes(partition: Partition, values: list[Array]) -> tuple[Array, Array]:
    """Return a partition's corners in ranks, without the pieces that span none."""
    lower, upper = partition.in_ranks(values)
    solid = (lower < upper).all(axis=1)
    return lower[solid], upper[solid]
