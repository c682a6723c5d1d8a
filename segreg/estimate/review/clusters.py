"""The sets of rows within which a search looks for dependence."""

import numpy as np

from segreg.formula.covariance import FEWEST_CLUSTERS
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.options import Options
from segreg.geometry.ranks import is_nested
from segreg.runtime.jit import Array


def clusterings(
    design: Design, encoder: Encoder, options: Options
) -> dict[str | None, list[Array]]:
    """Return the ways in which rows may be dependent: by absorbed factor, and by `cov_type`.

    A factor is left out if a correlation or the named clusters allow for all dependence within it.
    """
    found: dict[str | None, list[Array]] = {}
    covariance = options.covariance
    if covariance.allows_dependence:
        found[None] = covariance.clusters(design)
    if design.absorbed is None or options.correlation:
        return found
    # The units are the first factor, or one that has more levels.
    counts = [np.count_nonzero(np.bincount(codes)) for codes in design.absorbed]
    for factor in sorted({0, int(np.argmax(counts))}):
        codes = design.absorbed[factor]
        is_named = any(is_nested(codes, way) for way in found.get(None, ()))
        if counts[factor] >= FEWEST_CLUSTERS and not is_named:
            found[list(encoder.absorbed)[factor]] = [codes]
    return found
