"""Sample splitting: one half of the rows chooses the partition, the other is fitted in it."""

import numpy as np

from segreg.errors import SegregError
from segreg.formula.covariance import Covariance
from segreg.formula.design import Design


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
