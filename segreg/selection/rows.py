"""Before the search: split the sample, drop separated levels, and arrange the coordinates."""

from dataclasses import replace

import numpy as np

from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Covariance, Options
from segreg.search.seriation import order_levels
from segreg.selection.assembly import one_piece_rows
from segreg.selection.cycles import with_first_seam


def split_rows(design: Design, seed: int, covariance: Covariance) -> tuple[Design, Design]:
    """Return the halves for searching and for estimating.

    Clusters stay whole; of two ways, those of the first.
    """
    ways = covariance.clusters(design)
    groups = ways[0] if ways else np.arange(len(design))
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        unit = "rows" if design.groups is None else "clusters"
        raise SegregError(f"honest=True needs more {unit} to split them in two. Fit without it.")
    order = np.random.default_rng(seed).permutation(len(sizes))
    half = 1 + int(np.abs(np.cumsum(sizes[order])[:-1] - len(design) / 2).argmin())
    searching = np.zeros(len(sizes), bool)
    searching[order[:half]] = True
    search, estimate = (np.flatnonzero(searching[groups] == side) for side in (True, False))
    if len(estimate) <= design.table.shape[1]:
        raise SegregError(
            f"honest=True leaves {len(estimate)} rows to estimate on, too few for the terms. "
            "Fit without it."
        )
    return design.take(search), design.take(estimate)


def without_separated_levels(design: Design, encoder: Encoder) -> Design:
    """Leave out the absorbed levels whose responses are all at a limit, such as all zeros.

    Their effects are infinite, so their rows say nothing of the coefficients. Others may become
    separated once those are gone.
    """
    if design.absorbed is None or encoder.family is None:
        return design
    y, keep, kept = design.table[:, -1], np.ones(len(design), bool), len(design) + 1
    while keep.sum() < kept:
        kept = keep.sum()
        for codes in design.absorbed:
            for limit in filter(np.isfinite, encoder.family.limits):
                keep &= np.bincount(codes, keep & (y != limit))[codes] > 0
    if not kept:
        raise SegregError(
            "Within each absorbed level the response is all zeros or all ones, so no row says "
            "anything of the terms. Absorb larger groups, or leave out absorb(...)."
        )
    return design if keep.all() else design.take(np.flatnonzero(keep))


def learn_order(encoder: Encoder, design: Design, options: Options) -> Encoder:
    """Return the encoder with unordered levels put in order, and cyclic coordinates cut open."""
    for axis in np.flatnonzero(encoder.cyclic).tolist():
        if not (options.cuts or {}).get(encoder.coordinates[axis].name):
            encoder = with_first_seam(encoder, design, axis)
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
    if old.coordinates is new.coordinates:
        return design
    coordinates = design.coordinates.copy()
    for axis in np.flatnonzero(old.unordered):
        place = {level: at for at, level in enumerate(new.coordinates[axis].levels)}
        codes = np.array([place[level] for level in old.coordinates[axis].levels])
        coordinates[axis] = codes[coordinates[axis].astype(np.intp)]
    for axis in np.flatnonzero(new.cyclic):
        coordinates[axis] = new.coordinates[axis].wrapped(coordinates[axis])
    return replace(design, coordinates=coordinates)
