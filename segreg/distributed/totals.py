"""What the estimates need to know of each piece's rows, added up over partitions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from segreg.estimate.sums import Sums, sum_pieces
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.encoding.learning import encode_part
from segreg.formula.options import Options
from segreg.geometry.partition import Partition
from segreg.geometry.ranks import midway
from segreg.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Totals:
    """Each piece's sums, and its least and greatest value on each axis."""

    sums: Sums
    least: Array
    greatest: Array

    @classmethod
    def of(cls, design: Design, labels: Array, pieces: int, shift: Array) -> "Totals":
        """Sum some rows."""
        least = np.full((len(design.coordinates), pieces), np.inf)
        greatest = -least
        for axis, values in enumerate(design.coordinates):
            np.minimum.at(least[axis], labels, values)
            np.maximum.at(greatest[axis], labels, values)
        return cls(sum_pieces(design, labels, pieces, shift), least.T, greatest.T)

    def __add__(self, other: "Totals") -> "Totals":
        least = np.minimum(self.least, other.least)
        return Totals(self.sums + other.sums, least, np.maximum(self.greatest, other.greatest))

    def regrouped(self, partition: Partition, loose: Design) -> "Totals | None":
        """Return the totals of another partition, unless it cuts through a piece's rows.

        The last piece stands for the `loose` rows, which may go anywhere.
        """
        filled = np.flatnonzero(self.sums.nobs[:-1])
        target = partition.locate(self.least[filled].T)
        if (target != partition.locate(self.greatest[filled].T)).any():
            return None
        labels = partition.locate(loose.coordinates)
        new = Totals.of(loose, labels, partition.n_pieces, self.sums.shift)
        np.minimum.at(new.least, target, self.least[filled])
        np.maximum.at(new.greatest, target, self.greatest[filled])
        sums = new.sums.absorbing(self.sums, filled, target)
        return replace(new, sums=replace(sums, log_weight=self.sums.log_weight))

    def centred(self, partition: Partition) -> Partition:
        """Put each cut midway between the rows on its two sides; no row changes its piece."""
        lower, upper = partition.bounds
        position, gap = partition.position.copy(), partition.gap.copy()
        for cut, (axis, place) in enumerate(zip(partition.axis, partition.position, strict=True)):
            below = self.greatest[upper[:, axis] == place, axis].max()
            above = self.least[lower[:, axis] == place, axis].min()
            others = partition.position[(partition.axis == axis) & (partition.position != place)]
            if ((below <= others) & (others <= above)).any():  # Cuts must not pass each other.
                margin = min(place - below, above - place)
                gap[cut] = place - margin, place + margin
            else:
                position[cut], gap[cut] = midway(below, above), (below, above)
        return replace(partition, position=position, gap=gap)


def total_part(
    part: pd.DataFrame,
    number: int,
    encoder: Encoder,
    options: Options,
    partition: Partition,
    shift: Array,
) -> Totals | None:
    """Sum one partition of the frame."""
    design, _ = encode_part(encoder, part, options)
    labels = partition.locate(design.coordinates)
    return Totals.of(design, labels, partition.n_pieces, shift) if len(design) else None
