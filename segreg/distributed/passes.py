"""Passes over the encoded rows of a Dask frame, of which the first brings back some neighbours.

A uniform sample cannot show dependence over distances shorter than its own spacing. So the first
pass also gathers every row of one thin slab across each coordinate, and across any dates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.distributed.scanning import Prepared, add_up, join_frames
from segreg.formula.columns import to_numbers
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.frames import Frame
from segreg.formula.learning import encode_part
from segreg.formula.options import Options

SLAB_ROWS = 8000  # In all slabs together.

Slab = tuple[int | str, float, float]
"""A coordinate's axis or the name of the dates, and the least and greatest value."""


@dataclass(frozen=True, eq=False)
class Gathered:
    """What a job has made of some partitions, and their rows in each slab."""

    value: Any
    rows: list[pd.DataFrame]

    def __add__(self, other: "Gathered") -> "Gathered":
        pairs = zip(self.rows, other.rows, strict=True)
        rows = [join_frames([own, more]).iloc[:SLAB_ROWS] for own, more in pairs]
        return Gathered(self.value + other.value, rows)


class Passes:
    """Runs jobs over all rows. Under "auto", `neighbours` has the slabs' rows after the first."""

    def __init__(self, prepared: Prepared, options: Options, partition: Partition) -> None:
        self.prepared, self.options = prepared, options
        self._slabs = slabs_between_cuts(prepared, partition) if options.correlation else []
        self.neighbours: list[Design] = []

    def run(self, job: Callable[[Design], Any]) -> Any:
        """Return the sum of `job(design)` over the partitions that have rows, or None."""
        encoder, slabs, self._slabs = self.prepared.encoder, self._slabs, []
        found = add_up(self.prepared.data, _of_part, encoder, self.options, job, slabs)
        for rows in found.rows if found else ():
            design = encode_part(encoder, rows, self.options, in_full=True)[0]
            self.neighbours.append(replace(design, groups=None))
        return found and found.value


def slabs_between_cuts(prepared: Prepared, partition: Partition) -> list[Slab]:
    """Place each slab far from the cuts, where a slightly wrong one would look like dependence."""
    sample, coordinates = prepared.sample, prepared.encoder.coordinates
    axes: dict[int | str, Array] = {
        axis: sample.coordinates[axis] for axis, own in enumerate(coordinates) if not own.levels
    }
    if sample.dates is not None:
        axes[str(sample.dates.name)] = to_numbers(sample.dates.dropna())
    slabs, share = [], min(SLAB_ROWS / max(len(axes), 1) / prepared.nobs, 0.1)
    for axis, values in axes.items():
        cuts = partition.position[partition.axis == axis] if isinstance(axis, int) else []
        ends = np.unique([0.0, 1.0, *(np.mean(values < cut) for cut in cuts)])
        widest = np.diff(ends).argmax()
        middle = ends[widest : widest + 2].mean()
        low, high = np.quantile(values, np.clip([middle - share / 2, middle + share / 2], 0, 1))
        slabs.append((axis, float(low), float(high)))
    return slabs


def _of_part(
    part: pd.DataFrame,
    number: int,
    encoder: Encoder,
    options: Options,
    job: Callable[[Design], Any],
    slabs: list[Slab],
) -> Gathered | None:
    design, keep = encode_part(encoder, part, options)
    if not len(design):
        return None
    rows, kept = [], np.flatnonzero(keep)
    for axis, low, high in slabs:
        if isinstance(axis, int):
            values = design.coordinates[axis]
        else:
            values = to_numbers(Frame(part).read(axis))[keep]
        rows.append(part.iloc[kept[np.flatnonzero((low <= values) & (values <= high))[:SLAB_ROWS]]])
    return Gathered(job(design), rows)
