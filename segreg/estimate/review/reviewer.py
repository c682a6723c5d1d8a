"""Revise a search's allowances by the residuals of the pieces that it found."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from segreg.estimate.review.allowances import Allowances, Inflation
from segreg.estimate.review.clusters import clusterings
from segreg.estimate.review.inflation import inflation
from segreg.estimate.review.lone_rows import lone_rows
from segreg.estimate.review.refit import Refit
from segreg.estimate.review.weights import weight_cap
from segreg.estimate.selection import Selection
from segreg.formula.design import Design
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import chance_gain
from segreg.search.settings import Settings

SAME_INFLATION = 1.1  # A smaller rise is not worth another search.
CROWDED = 3.5  # With more pieces than this, and fewer clusters in each,
GUESS = 3.0  # the charge is multiplied by this until they are large enough to measure.
STEADY = 0.8  # If this share of the pieces is left, they count as real,
ALONE = 1.7  # given so many clusters in each.
EVIDENCE = 0.03  # The level at which absorbed units must show dependence,
NAMED_EVIDENCE = 0.15  # and clusters that the caller has named.
MOST_REVISIONS = 12  # Up to three are usual.


class Reviewer:
    """Keeps the allowances. False pieces hide part of what is wrong, so those only grow."""

    def __init__(self, design: Design, search: Settings) -> None:
        self.design, self.search = design, search
        self.allowances = Allowances()
        self._revisions, self._has_measured = 0, False
        self._crowded_pieces = math.inf

    def accepts(self, selection: Selection) -> bool:
        """Tell whether a search under the allowances can stand; if not, revise them."""
        search, old = self.search, self.allowances
        no_choice = not search.penalty or 1 in (search.max_pieces, search.n_pieces)
        no_choice |= selection.options.given and not selection.options.regimes
        if search.method == "merge" or no_choice or self._revisions == MOST_REVISIONS:
            return True
        self.allowances = new = self._revised(selection)
        before, after = old.inflation.of_charge, new.inflation.of_charge
        is_whole = selection.partition.n_pieces == 1 and not selection.is_draft
        # No higher charge could change one piece, and none a given count.
        is_settled = search.n_pieces or after == before or (is_whole and after > before)
        if is_settled and (new.weight_cap, new.set_aside) == (old.weight_cap, old.set_aside):
            return True
        self._revisions += 1
        return False

    def _revised(self, selection: Selection) -> Allowances:
        """Revise one thing: wrong weights inflate the scores, and false pieces hold outliers."""
        old, is_free = self.allowances, not self.search.n_pieces
        refit = Refit(selection, old.reweighted(self.design))
        # A given count asks for the best fit under the given weights.
        if is_free and (cap := self._weight_cap(refit)) < old.weight_cap:
            return replace(old, weight_cap=cap)
        new = self._with_inflation(refit)
        if is_free and new.inflation.of_charge != old.inflation.of_charge:
            return new
        rows = self._lone_rows(refit, new.inflation.of_charge[0])
        return replace(new, set_aside=(*old.set_aside, *rows))

    def _weight_cap(self, refit: Refit) -> float:
        design, old = self.design, self.allowances
        if design.weights is None or not np.ptp(design.weights):
            return old.weight_cap
        options = refit.selection.options
        if options.correlation and options.family:
            return old.weight_cap  # The nugget limits what a row is worth.
        units = design.absorbed_units
        rows, solution = refit.sample(np.arange(len(design)) if units is None else units)
        if solution.is_exact:
            return old.weight_cap
        given, problem = design.weights[rows], solution.problem
        pearson = solution.whitened * np.sqrt(given / problem.weights)
        kept, known = np.isin(rows, old.set_aside, invert=True), problem.loss.known_dispersion
        return weight_cap(pearson[kept], given[kept], known, old.weight_cap)

    def _with_inflation(self, refit: Refit) -> Allowances:
        old = self.allowances
        clustered = clusterings(self.design, refit.selection.encoder, refit.selection.options)
        if not clustered:
            return old
        if not self._has_measured:
            if not self.search.n_pieces and self._is_crowded(refit, chain(*clustered.values())):
                guess = GUESS * old.inflation.slopes
                return replace(old, inflation=Inflation(guess, guess))
            old, self._has_measured = replace(old, inflation=Inflation()), True
        measured = {
            factor: inflation(refit, ways, NAMED_EVIDENCE if factor is None else EVIDENCE)
            for factor, ways in clustered.items()
        }
        before = np.array(old.inflation[:2])
        after = np.maximum(before, np.max(list(measured.values()), axis=0)[:2])
        if (after < SAME_INFLATION * before).all():
            return old
        factor = max(measured, key=lambda name: measured[name].level)
        slopes, level = after.tolist()
        return replace(
            old, inflation=Inflation(slopes, level, measured[factor].discount), factor=factor
        )

    def _is_crowded(self, refit: Refit, ways: Iterable[Array]) -> bool:
        """Tell whether pieces have so few clusters each that they may hide the dependence."""
        pieces, before = refit.selection.partition.n_pieces, self._crowded_pieces
        if pieces < CROWDED:
            return False
        self._crowded_pieces = pieces
        each = min(_clusters_in_a_piece(refit, clusters) for clusters in ways)
        # Pieces that a higher charge has not thinned out are real, unless each is one cluster.
        return each < (ALONE if pieces > STEADY * before else CROWDED)

    def _lone_rows(self, refit: Refit, inflation: float) -> list[int]:
        search, selection = self.search, refit.selection
        if search.min_size or selection.options.correlation or selection.is_draft:
            return []
        if selection.options.given:
            return []
        if selection.best is None and not search.n_pieces:
            return []  # The plain search has tested its small pieces itself.
        if selection.partition.n_pieces == 1 or np.bincount(refit.labels).min() >= tuning.FEW_ROWS:
            return []
        values = [np.unique(axis) for axis in self.design.coordinates]
        charge = chance_gain(len(self.design), refit.whole.problem.own, map(len, values))[-1]
        return lone_rows(refit.whole, *selection.partition.in_ranks(values), inflation * charge)


def _clusters_in_a_piece(refit: Refit, clusters: Array) -> float:
    """Return their mean number, or a lower bound if that is enough."""
    pieces = refit.selection.partition.n_pieces
    fewest = np.count_nonzero(np.bincount(clusters)) / pieces
    if fewest >= CROWDED:
        return float(fewest)
    return len(pd.unique(clusters.astype(np.int64) * pieces + refit.labels)) / pieces
