"""Absorbed levels whose responses are all at one limit of a family's range, such as all zeros.

Their effects are infinite, so their rows say nothing of the coefficients.
"""

import numpy as np

from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder


def without_separated_levels(design: Design, encoder: Encoder) -> Design:
    """Leave out the rows of such levels, and of any that are such once those are gone."""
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
