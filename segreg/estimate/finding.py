"""Search, see what the residuals say of the search's assumptions, and repeat until they hold."""

import math
from dataclasses import replace

from segreg.estimate.assembly import Found, search_in_stages, searched_in
from segreg.estimate.review.reviewer import Reviewer
from segreg.estimate.searcher import Searcher
from segreg.estimate.specification import Specification
from segreg.formula.encoding.encoder import Encoder


def find(searcher: Searcher, encoder: Encoder, specification: Specification) -> Found:
    """Find the partition of any model."""
    reviewer = Reviewer(searcher, encoder)
    while True:
        for found in search_in_stages(
            reviewer.allowances.applied(searcher), encoder, specification
        ):
            if not reviewer.accepts(found):
                break
        else:
            break
    partition, searched, allowances = found.partition, found.searched, reviewer.allowances
    specification = found.specification
    if specification.is_plain(encoder):
        searched = None
    elif allowances.weight_cap < math.inf and (
        specification.correlation or specification.continuous
    ):
        # A correlation and the places of bends are reported, so they go by the given weights.
        design = replace(allowances, weight_cap=math.inf).reweighted(searcher.design)
        searched = searched_in(partition, replace(searcher, design=design), encoder, specification)
        if specification.continuous:
            partition = searched.layout.partition(searched.fit)
    search = replace(found.search, penalty=searcher.search.penalty)
    return Found(partition, search, specification, searched, allowances)
