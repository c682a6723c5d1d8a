"""Pieces in the user's words and units."""

from typing import Any

import numpy as np
import pandas as pd

from segreg.formula.encoding.coordinates import Coordinate
from segreg.inference.model import Model
from segreg.runtime.jit import Array


def cut_text(coordinate: Coordinate, position: float, below: float, above: float) -> str:
    """Write a cut as briefly as parts the same rows, which lie at `below` and `above`."""
    if coordinate.kind == "number":
        for digits in range(4, 18):
            value = float(f"{position:.{digits}g}")
            if abs(value - position) < (above - below) / 20:
                return repr(value).removesuffix(".0")
        return repr(position)
    low, cut, high = coordinate.decode(np.array([below, position, above]))
    offset = ""
    if getattr(cut, "tzinfo", None) is not None:  # Round on the wall clock, whatever it does.
        offset, shift = cut.strftime(" %Z"), cut.utcoffset()
        low, cut, high = (t.tz_convert("UTC").tz_localize(None) + shift for t in (low, cut, high))
    for unit, length in (("D", 10), ("min", 16), ("s", 19), ("ms", 23), ("us", 26)):
        if (rounded := cut.ceil(unit)) <= high:
            if coordinate.kind == "duration":
                return str(rounded).removesuffix(" 00:00:00")
            return str(rounded.isoformat(" ", "microseconds"))[:length] + offset * (unit != "D")
    return f"{cut}{offset}"


class Rules:
    """The bounds of each piece of a model."""

    def __init__(self, model: Model) -> None:
        partition, self.coordinates = model.partition, model.encoder.coordinates
        self.lower, self.upper = partition.bounds
        places = zip(partition.axis.tolist(), partition.position.tolist(), strict=True)
        self._gaps = dict(zip(places, partition.gap.tolist(), strict=True))

    def text(self, piece: int) -> str:
        """Return a rule such as `lat < 42.3 and -71.1 <= lon < -70.9`."""
        return self.describe(self.lower[piece], self.upper[piece])

    def describe(self, lower: Array, upper: Array) -> str:
        """Return that of any box whose faces are cuts, or lie between levels."""
        conditions = []
        for axis, coordinate in enumerate(self.coordinates):
            ends = float(lower[axis]), float(upper[axis])
            name = coordinate.name
            if np.isinf(ends).all():
                continue
            if coordinate.levels:
                levels = list(map(str, coordinate.levels_between(*ends)))
                listed = f"= {levels[0]}" if len(levels) == 1 else f"in {{{', '.join(levels)}}}"
                conditions.append(f"{name} {listed}")
                continue
            low, high = (
                cut_text(coordinate, end, *self._gaps[axis, end]) if np.isfinite(end) else ""
                for end in ends
            )
            if low and high:
                conditions.append(f"{low} <= {name} < {high}")
            else:
                conditions.append(f"{name} >= {low}" if low else f"{name} < {high}")
        return " and ".join(conditions) or "all rows"

    def bounds(self, piece: int) -> dict[str, tuple[Any, ...]]:
        """Return `(lower, upper)` by coordinate; for a categorical one, its levels."""
        found = {}
        for axis, coordinate in enumerate(self.coordinates):
            ends = np.array([self.lower[piece, axis], self.upper[piece, axis]])
            found[coordinate.name] = (
                coordinate.levels_between(*ends)
                if coordinate.levels
                else tuple(coordinate.decode(ends).tolist())
            )
        return found

    def table(self) -> pd.DataFrame:
        """Return the bounds of all pieces."""
        columns: dict[str, Any] = {}
        for coordinate, lower, upper in zip(
            self.coordinates, self.lower.T, self.upper.T, strict=True
        ):
            if coordinate.levels:
                levels = list(map(coordinate.levels_between, lower, upper))
                columns["nobs_" if coordinate.name == "nobs" else coordinate.name] = levels
            else:
                columns[f"{coordinate.name}_lower"] = coordinate.decode(lower)
                columns[f"{coordinate.name}_upper"] = coordinate.decode(upper)
        return pd.DataFrame(columns, copy=True).rename_axis("piece")
