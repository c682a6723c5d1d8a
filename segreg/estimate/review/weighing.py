"""Learn a search's weights from the residuals of the pieces that it found."""

from dataclasses import replace

import numpy as np
import pandas as pd

from segreg.estimate.irls import fit_afresh
from segreg.estimate.review.allowances import Allowances
from segreg.estimate.review.noise import Noise
from segreg.estimate.review.refit import Refit
from segreg.estimate.review.set_aside import fragile_pieces, lone_rows, tame_limits
from segreg.estimate.review.weights import SearchWeights, only_far
from segreg.estimate.solution import Solution
from segreg.formula.design import Design
from segreg.geometry.boxes import neighbours
from segreg.runtime.jit import Array
from segreg.search import tuning
from segreg.search.cost import chance_gain
from segreg.search.settings import Settings

WEIGHINGS = 2  # Each is followed by a search.
SAME_PIECES = 0.98  # If this share of the rows stays together, the weights would stay too.
PULSE = 3  # So many wild rows in a piece of their own are a real change.
IN_DOUBT = 8  # In charges. Untidy noise seldom gives a small piece more.
FEW_SAMPLED = 3  # A piece with fewer rows in a sample may rest on one or two of all.
REFITS = 3  # Of the same pieces, between two searches.


class Weigher:
    """Revises the weights of one design's rows, after each search."""

    def __init__(self, design: Design, search: Settings) -> None:
        self.design, self.search, self._old = design, search, Allowances()
        self._is_first = True
        self._weighed: list[Array] = []
        """Each row's piece, whenever the weights were learned."""

    def revised(self, refit: Refit, old: Allowances) -> SearchWeights:
        """Return new weights if a search under the `old` allowances calls for them; else theirs."""
        wild = self._without_wild_values(refit) if self._is_first else None
        self._old, self._is_first = old, False
        return wild or self._reweighted(refit)

    def _without_wild_values(self, refit: Refit) -> SearchWeights | None:
        """Set aside the rows with wild values, unless the first search has made pieces of them."""
        table, selection = self.design.table, refit.selection
        limits = tame_limits(table)
        if selection.options.continuous:  # Its line must stay one.
            limits[:, np.flatnonzero(selection.encoder.varying)] = [[-np.inf], [np.inf]]
        for column in np.flatnonzero(np.isfinite(limits).any(axis=0)):
            low, high = limits[:, column]
            own = np.bincount(refit.labels, (table[:, column] < low) | (table[:, column] > high))
            is_most = 2 * own > np.bincount(refit.labels)
            if (own[is_most] >= min(self.search.min_size or PULSE, PULSE)).any():
                limits[:, column] = -np.inf, np.inf
        if not np.isfinite(limits).any():
            return None
        wild = np.flatnonzero(((table < limits[0]) | (table > limits[1])).any(axis=1))
        return SearchWeights(set_aside=tuple(wild.tolist()), limits=limits)

    def _reweighted(self, refit: Refit) -> SearchWeights:
        """Return new weights if the residuals call for them, and otherwise the present ones."""
        weights, encoder = self._old.weights, refit.selection.encoder
        some, solution = refit.tested
        if self._may_weigh(refit) and Noise(solution, some, encoder).is_untidy:
            self._weighed.append(refit.labels)
            noise = Noise(self._without_doubtful_pieces(refit), refit.design, encoder)
            if noise.says_enough and (learned := learn_weights(noise, weights)) is not weights:
                return learned
        sampled = np.bincount(solution.labels, minlength=solution.pieces)
        if len(some) < len(self.design) and sampled.min() >= FEW_SAMPLED:
            return weights
        aside = tuple(sorted({*weights.set_aside, *self._lone_rows(refit)}))
        return weights if aside == weights.set_aside else replace(weights, set_aside=aside)

    def _may_weigh(self, refit: Refit) -> bool:
        """Tell whether new weights could help. A given count asks for the best fit without."""
        if self.search.n_pieces or len(self._weighed) == WEIGHINGS:
            return False
        return not self._weighed or _agreement(self._weighed[-1], refit.labels) <= SAME_PIECES

    def _without_doubtful_pieces(self, refit: Refit) -> Solution:
        """Join each piece that may hide its noise to its likest neighbour, if that is larger.

        Such a piece rests on one or two rows, or is small and in doubt.
        """
        solution, partition = refit.whole, refit.selection.partition
        sizes, joined = np.bincount(solution.labels), np.arange(solution.pieces, dtype=np.int32)
        below, above, _ = neighbours(*partition.own_ranks())
        one, other = np.r_[below, above], np.r_[above, below]
        is_lone = np.isin(one, solution.labels[self._lone_rows(refit)])
        may_join = (is_lone | (sizes[one] < tuning.FEW_ROWS)) & (sizes[one] < sizes[other])
        if not may_join.any():
            return solution
        one, other = one[may_join], other[may_join]
        gains = solution.wald_gains(one, other) / solution.dispersion(max(solution.degrees, 1))
        order = np.argsort(-gains)  # The likest comes last, and stands.
        order = order[(is_lone[may_join] | (gains < IN_DOUBT * self._charge(refit)))[order]]
        joined[one[order]] = other[order]
        kept, numbers = np.unique(joined, return_inverse=True)
        return fit_afresh(solution.problem, numbers.astype(np.int32)[solution.labels], len(kept))

    def _charge(self, refit: Refit) -> float:
        """Return about what a piece must earn."""
        sizes = [len(pd.unique(axis)) for axis in self.design.coordinates]
        charge = chance_gain(len(self.design), refit.whole.problem.own, sizes)[-1]
        return float(charge * self._old.inflation.of_charge[0])

    def _lone_rows(self, refit: Refit) -> list[int]:
        selection = refit.selection
        if self.search.min_size or selection.partition.n_pieces == 1 or selection.is_draft:
            return []
        if not (fragile := fragile_pieces(refit.whole)):
            return []
        return lone_rows(refit.whole, selection.partition, fragile, self._charge(refit))


def learn_weights(noise: Noise, old: SearchWeights) -> SearchWeights:
    """Weight the rows and refit the same pieces in turn, as in any M-estimate.

    Residuals that neighbours share are no row's own noise. Weights from those would only favour
    the present pieces, so they then allow for nothing but far outliers and the caller's weights.
    """
    design, solution, weights = noise.design, noise.solution, old
    unweighted, is_shared = replace(design, weights=noise.given, worth=None), noise.is_shared
    for _ in range(REFITS):
        found, uneven = noise.variance(is_shared)
        trust, variance = np.ones((2, len(design)))
        typical = 1.0 if solution.problem.loss.known_dispersion else np.median(found)
        trust[noise.rows], variance[noise.rows] = noise.trust(found), found / typical
        if is_shared:
            trust = only_far(trust)
            if not uneven and trust.min() == 1:
                break
        is_heavy = noise.is_heavy_tailed(found)
        weights = replace(old, uneven=uneven, heavy_tailed=is_heavy, variance=variance, trust=trust)
        design, problem = weights.applied(unweighted), solution.problem
        assert design.weights is not None
        problem = problem.with_errors(problem.errors.reweighted(design.weights))
        noise = Noise(fit_afresh(problem, solution.labels, solution.pieces), design, noise.encoder)
        if not noise.says_enough:
            break
    return weights


def _agreement(one: Array, other: Array) -> float:
    """Return the share of the rows that two labellings put together; 0 if their counts differ."""
    if (pieces := int(one.max()) + 1) != other.max() + 1:
        return 0.0
    counts = np.unique(one.astype(np.int64) * pieces + other, return_counts=True)[1]
    return float(np.sort(counts)[-pieces:].sum() / len(one))
