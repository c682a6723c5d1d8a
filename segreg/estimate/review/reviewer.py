"""Revise a search's allowances by the residuals of the pieces that it found."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from segreg.estimate.assembly import Found
from segreg.estimate.irls import fit_afresh
from segreg.estimate.problem import Problem
from segreg.estimate.review.allowances import Allowances
from segreg.estimate.review.clusters import clusterings
from segreg.estimate.review.inflation import inflation
from segreg.estimate.review.lone_rows import lone_rows
from segreg.estimate.review.weights import weight_cap
from segreg.estimate.searcher import Searcher
from segreg.estimate.solution import Solution
from segreg.estimate.specification import Specification
from segreg.formula.encoding.encoder import Encoder
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import chance_gain

SAME_INFLATION = 1.1  # A smaller rise is not worth another search.
CROWDED = 3.5  # With more pieces than this, and fewer clusters in each,
GUESS = 3.0  # the charge is multiplied by this until they are large enough to measure.
EVIDENCE = 0.03  # The level at which absorbed units must show dependence,
NAMED_EVIDENCE = 0.15  # and clusters that the caller has named.
MOST_REVISIONS = 12  # Up to three are usual.


class Reviewer:
    """Keeps the allowances. False pieces hide part of what is wrong, so those only grow."""

    def __init__(self, searcher: Searcher, encoder: Encoder) -> None:
        self.design, self.search, self.encoder = searcher.design, searcher.search, encoder
        self.allowances = Allowances()
        self._revisions, self._has_measured = 0, False

    def accepts(self, found: Found) -> bool:
        """Tell whether a search under the allowances can stand; if not, revise them."""
        search, old = self.search, self.allowances
        no_choice = not search.penalty or 1 in (search.max_pieces, search.n_pieces)
        if search.method == "merge" or no_choice or self._revisions == MOST_REVISIONS:
            return True
        self.allowances = new = self._revised(found)
        is_whole = found.partition.n_pieces == 1 and not found.is_draft
        has_risen = new.inflation >= old.inflation and new.level_inflation >= old.level_inflation
        is_settled = search.n_pieces or (is_whole and has_risen)  # No higher charge would matter.
        same_weights = (new.weight_cap, new.set_aside) == (old.weight_cap, old.set_aside)
        if new == old or (same_weights and is_settled):
            return True
        self._revisions += 1
        return False

    def _revised(self, found: Found) -> Allowances:
        old, specification, partition = self.allowances, found.specification, found.partition
        ways = clusterings(self.design, self.encoder, specification)
        small = self._doubts_small_pieces(found)
        if not (ways or small or self._doubts_weights()):
            return old
        correlation = found.searched.correlation if found.searched else None
        design = old.reweighted(self.design)
        problem = Problem.under(design, self.encoder, specification.loss, correlation)
        # Lines need not meet here, which leaves their residuals much the same.
        solution = fit_afresh(problem, partition.locate(design.coordinates), partition.n_pieces)
        if solution.is_exact:
            return old
        # Wrong weights inflate the scores, and false pieces hold outliers, so each has its turn.
        if self._doubts_weights() and (cap := self._weight_cap(solution)) < old.weight_cap:
            return replace(old, weight_cap=cap)
        new = self._with_inflation(solution, ways, specification) if ways else old
        if not small or (new != old and not self.search.n_pieces):
            return new
        values = [np.unique(axis) for axis in design.coordinates]
        charge = chance_gain(len(design), problem.own, map(len, values))[-1] * new.inflation
        rows = lone_rows(solution, *partition.in_ranks(values), charge)
        return replace(new, set_aside=(*old.set_aside, *rows))

    def _doubts_weights(self) -> bool:
        """Tell whether they differ. A given count asks for the best fit under the given ones."""
        weights = self.design.weights
        return weights is not None and np.ptp(weights) > 0 and not self.search.n_pieces

    def _doubts_small_pieces(self, found: Found) -> bool:
        search, specification = self.search, found.specification
        if search.min_size or specification.correlation or found.partition.n_pieces == 1:
            return False
        if found.is_draft or (found.searched is None and not search.n_pieces):
            return False  # The plain search has tested them itself.
        sizes = np.bincount(found.partition.locate(self.design.coordinates))
        return bool(sizes.min() < tuning.FEW_ROWS)

    def _weight_cap(self, solution: Solution) -> float:
        problem, given = solution.problem, self.design.weights
        assert given is not None
        residuals, weights = problem.loss.linearised(problem.y, solution.eta, problem.weights)
        pearson = residuals * np.sqrt(weights * given / problem.weights)
        kept = np.isin(np.arange(len(given)), self.allowances.set_aside, invert=True)
        known = problem.loss.known_dispersion
        return weight_cap(pearson[kept], given[kept], known, self.allowances.weight_cap)

    def _with_inflation(
        self,
        solution: Solution,
        ways: dict[str | None, list[Array]],
        specification: Specification,
    ) -> Allowances:
        old = self.allowances
        if not self._has_measured:
            if not self.search.n_pieces and _is_crowded(solution, ways):
                guess = GUESS * old.inflation
                return replace(old, inflation=guess, level_inflation=guess)
            old, self._has_measured = replace(old, inflation=1.0, level_inflation=1.0), True
        coordinates, bends, measured = self.design.coordinates, specification.continuous, {}
        for factor, clusters in ways.items():
            evidence = NAMED_EVIDENCE if factor is None else EVIDENCE
            measured[factor] = inflation(solution, coordinates, clusters, bends, evidence)
        slopes, level = np.max(list(measured.values()), axis=0).tolist()
        # The search has allowed for the errors' own inflation.
        allowed = solution.problem.errors.inflation
        slopes, level = (
            max(slopes / allowed, old.inflation),
            max(level / allowed, old.level_inflation),
        )
        if max(slopes / old.inflation, level / old.level_inflation) < SAME_INFLATION:
            return old
        factor = max(measured, key=lambda name: measured[name].of_level)
        return replace(old, inflation=slopes, level_inflation=level, factor=factor)


def _is_crowded(solution: Solution, ways: dict[str | None, list[Array]]) -> bool:
    """Tell whether pieces have so few clusters each that their fits leave nothing to measure."""
    if solution.pieces < CROWDED:
        return False
    cells = (
        way.astype(np.int64) * solution.pieces + solution.labels for way in chain(*ways.values())
    )
    return min(len(pd.unique(pairs)) for pairs in cells) < CROWDED * solution.pieces
