"""Search, see what the residuals say of the search's assumptions, and repeat until they hold."""

import math
from collections.abc import Iterator
from dataclasses import replace

from segreg.estimate.assembly import Found, search_in_stages, searched_in
from segreg.estimate.review.reviewer import Reviewer
from segreg.estimate.searcher import Searcher
from segreg.estimate.specification import Specification
from segreg.formula.encoding.encoder import Encoder


def find(searcher: Searcher, encoder: Encoder, specification: Specification) -> Found:
    """Find the partition of any model."""
    reviewer, found = Reviewer(searcher, encoder), None
    while found is None:
        stages = search_in_stages(reviewer.allowances.applied(searcher), encoder, specification)
        found = _last_if_accepted(stages, reviewer)
    partition, searched, allowances = found.partition, found.searched, reviewer.allowances
    specification = found.specification
    if specification.is_plain(encoder):
        searched = None
    elif specification.correlation and allowances.reweights:
        # A correlation and the places of bends are reported, so they go by the given weights.
        searched = searched_in(partition, searcher, encoder, specification)
    elif specification.continuous and allowances.weight_cap < math.inf:
        design = replace(allowances, weight_cap=math.inf).reweighted(searcher.design)
        searched = searched_in(partition, replace(searcher, design=design), encoder, specification)
    if specification.continuous and searched and searched is not found.searched:
        partition = searched.layout.partition(searched.fit)
    search = replace(found.search, penalty=searcher.search.penalty)
    return Found(partition, search, specification, searched, allowances)


def _last_if_accepted(stages: Iterator[Found], reviewer: Reviewer) -> Found | None:
    for found in stages:
        if not reviewer.accepts(found):
            return None
    return found
