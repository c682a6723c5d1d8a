"""Give unordered coordinates an order, learned from the rows that choose the partition."""

from dataclasses import replace

import numpy as np

from segreg.estimate.assembly import one_piece_rows
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.options import Options
from segreg.search.seriation import order_levels


def learn_order(encoder: Encoder, design: Design, options: Options) -> Encoder:
    """Return the encoder with the levels of each unordered coordinate put in order."""
    coordinates = list(encoder.coordinates)
    sizes = {int(axis): len(coordinates[axis].levels) for axis in np.flatnonzero(encoder.unordered)}
    if not sizes:
        return encoder
    if options.given:  # The caller's cuts are among the levels as they are sorted.
        for axis in sizes:
            coordinates[axis] = replace(coordinates[axis], kind="ordered")
        return replace(encoder, coordinates=tuple(coordinates))
    rows = one_piece_rows(design, encoder, options)
    for axis, order in order_levels(rows.table, rows.weights, rows.coordinates, sizes).items():
        levels = coordinates[axis].levels
        coordinates[axis] = replace(coordinates[axis], levels=tuple(levels[k] for k in order))
    return replace(encoder, coordinates=tuple(coordinates))


def recode(design: Design, old: Encoder, new: Encoder) -> Design:
    """Return a design that `old` made, as `new` would have made it."""
    if old is new:
        return design
    coordinates = design.coordinates.copy()
    for axis in np.flatnonzero(old.unordered):
        place = {level: at for at, level in enumerate(new.coordinates[axis].levels)}
        codes = np.array([place[level] for level in old.coordinates[axis].levels])
        coordinates[axis] = codes[coordinates[axis].astype(np.intp)]
    return replace(design, coordinates=coordinates)
