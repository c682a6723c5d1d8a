"""Search, see what the residuals say of the search's assumptions, and repeat until they hold."""

import math
from collections.abc import Iterator
from dataclasses import replace

from segreg.estimate.assembly import Found, search_in_stages, searched_in
from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.layout import BoxLayout
from segreg.estimate.driver import Driver
from segreg.estimate.regimes.layout import RegimeLayout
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
    allowances, specification = reviewer.allowances, found.specification
    search = replace(found.search, penalty=searcher.search.penalty)
    found = found._replace(search=search, allowances=allowances)
    if specification.regimes and found.partition.n_pieces > 1:
        found = _with_regimes(found, searcher, encoder)
    if specification.is_least_squares(encoder):
        return found._replace(searched=None)
    # A correlation and the places of bends are reported, so they go by the given weights.
    if specification.continuous and not specification.correlation:
        if allowances.weight_cap == math.inf:
            return found
        design = replace(allowances, weight_cap=math.inf).reweighted(searcher.design)
        searcher = replace(searcher, design=design)
    elif not (specification.correlation and allowances.reweights):
        return found
    searched = searched_in(found.partition, searcher, encoder, specification)
    if specification.continuous and not specification.given:
        found = found._replace(partition=searched.layout.partition(searched.fit))
    return found._replace(searched=searched)


def _last_if_accepted(stages: Iterator[Found], reviewer: Reviewer) -> Found | None:
    for found in stages:
        if not reviewer.accepts(found):
            return None
    return found


def _with_regimes(found: Found, searcher: Searcher, encoder: Encoder) -> Found:
    """Tie the pieces that cannot be told apart, under the search's allowances."""
    searcher, given = found.allowances.applied(searcher), searcher.given
    searched = found.searched or searched_in(
        found.partition, searcher, encoder, found.specification
    )
    boxes, fit = searched.layout, searched.fit
    assert isinstance(boxes, BoxLayout)
    assert isinstance(fit, BoxFit)
    if searched.gradual_pieces(found.partition):  # The likelihood cannot see those cuts.
        return found
    # A search for a given count has left its charge as it was.
    inflation = found.allowances.inflation.of_charge[1] if searcher.search.n_pieces else 1.0
    layout = RegimeLayout(boxes, fit.rescaled(), inflation, given is not None)
    fit = Driver(layout).run()
    if fit.solution.pieces == fit.size == found.partition.n_pieces:
        return found
    partition = layout.partition(fit) if given is None else given.with_regimes(fit.regimes)
    return found._replace(partition=partition, searched=replace(searched, fit=fit))
