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
from segreg.estimate.review.refit import Refit
from segreg.estimate.review.weighing import Weigher
from segreg.estimate.review.weights import SearchWeights
from segreg.estimate.selection import Selection
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.formula.options import Options
from segreg.runtime.jit import Array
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

    def __init__(
        self, design: Design, search: Settings, weights: SearchWeights | None = None
    ) -> None:
        """Take the rows, and any search weights that are known already and are to stay."""
        self.design, self.search = design, search
        self._weigher = None if weights or search.sigma else Weigher(design, search)
        self.allowances = Allowances(weights=weights or SearchWeights())
        self._revisions, self._has_measured = 0, False
        self._crowded_pieces = math.inf
        self.tested: tuple[Design, Solution] | None = None
        """The rows that the last search's residuals were tested on, and their fit."""

    def accepts(self, selection: Selection) -> bool:
        """Tell whether a search under the allowances can stand; if not, revise them."""
        search, old, self.tested = self.search, self.allowances, None
        if not has_choice(selection.options, search) or self._revisions == MOST_REVISIONS:
            return True
        self.allowances = new = self._revised(selection)
        before, after = old.inflation.of_charge, new.inflation.of_charge
        is_whole = selection.partition.n_pieces == 1 and not selection.is_draft
        # No higher charge could change one piece, and none a given count.
        is_settled = search.n_pieces or after == before or (is_whole and after > before)
        if is_settled and new.weights is old.weights:
            return True
        self._revisions += 1
        return False

    def _revised(self, selection: Selection) -> Allowances:
        """Revise one thing, and the weights first, since wrong ones inflate the scores."""
        old = self.allowances
        refit = Refit(selection, old.weights.applied(self.design))
        if self._weigher:
            if (weights := self._weigher.revised(refit, old)) is not old.weights:
                return replace(old, weights=weights)
            self.tested = refit.tested
        return self._with_inflation(refit)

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


def has_choice(options: Options, search: Settings) -> bool:
    """Tell whether the rows' noise has any say in the pieces."""
    is_fixed = 1 in (search.max_pieces, search.n_pieces) or (options.given and not options.regimes)
    return search.method != "merge" and bool(search.penalty) and not is_fixed


def _clusters_in_a_piece(refit: Refit, clusters: Array) -> float:
    """Return their mean number, or a lower bound if that is enough."""
    pieces = refit.selection.partition.n_pieces
    fewest = np.count_nonzero(np.bincount(clusters)) / pieces
    if fewest >= CROWDED:
        return float(fewest)
    return len(pd.unique(clusters.astype(np.int64) * pieces + refit.labels)) / pieces
