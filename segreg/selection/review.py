"""Revise a search's weights and design effect by the residuals of the pieces that it found."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from segreg.core.boxes import neighbours
from segreg.core.jit import Array
from segreg.formula.design import Design
from segreg.formula.options import Options
from segreg.model.irls import Solution, fit_afresh
from segreg.search import tuning
from segreg.search.cost import Settings, chance_gain
from segreg.selection.design_effect import clusterings, measure_design_effect
from segreg.selection.result import Refit, Selection
from segreg.selection.weights import (
    DesignEffect,
    ResidualNoise,
    SearchAdjustments,
    SearchWeights,
    fragile_pieces,
    lone_rows,
    only_far,
    tame_limits,
)

WEIGHINGS = 2  # The most times that weights are learned. Each is followed by a search.
SAME_PIECES = 0.98  # If this share of the rows stays together, the weights would stay too.
PULSE = 3  # So many wild rows in a piece of their own are a real change.
IN_DOUBT = 8  # In penalties. Untidy noise seldom gives a small piece more.
FEW_SAMPLED = 3  # A piece with fewer rows in a sample may rest on one or two of all.
REFITS = 3  # Of the same pieces, between two searches.


class Reweighting:
    """Revises the weights of one design's rows, after each search."""

    def __init__(self, design: Design, search: Settings) -> None:
        self.design, self.search, self._old = design, search, SearchAdjustments()
        self._is_first = True
        self._weighed: list[Array] = []
        """Each row's piece, whenever the weights were learned."""

    def revised(self, refit: Refit, old: SearchAdjustments) -> SearchWeights:
        """Return new weights if a search under the `old` adjustments needs them; else theirs."""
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
        if self._may_weigh(refit) and ResidualNoise(solution, some, encoder).is_untidy:
            self._weighed.append(refit.labels)
            noise = ResidualNoise(self._without_doubtful_pieces(refit), refit.design, encoder)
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
        order = order[(is_lone[may_join] | (gains < IN_DOUBT * self._piece_penalty(refit)))[order]]
        joined[one[order]] = other[order]
        for piece in np.argsort(-sizes):  # The neighbour may itself have joined a larger one.
            joined[piece] = joined[joined[piece]]
        kept, numbers = np.unique(joined, return_inverse=True)
        return fit_afresh(solution.problem, numbers.astype(np.int32)[solution.labels], len(kept))

    def _piece_penalty(self, refit: Refit) -> float:
        """Return about what a piece must earn."""
        sizes = [len(pd.unique(axis)) for axis in self.design.coordinates]
        piece_penalty = chance_gain(len(self.design), refit.whole.problem.own, sizes)[-1]
        return float(piece_penalty * self._old.design_effect.on_penalty[0])

    def _lone_rows(self, refit: Refit) -> list[int]:
        selection = refit.selection
        if self.search.min_size or selection.partition.n_pieces == 1 or selection.is_draft:
            return []
        if not (fragile := fragile_pieces(refit.whole)):
            return []
        return lone_rows(refit.whole, selection.partition, fragile, self._piece_penalty(refit))


def learn_weights(noise: ResidualNoise, old: SearchWeights) -> SearchWeights:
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
        noise = ResidualNoise(
            fit_afresh(problem, solution.labels, solution.pieces), design, noise.encoder
        )
        if not noise.says_enough:
            break
    return weights


def _agreement(one: Array, other: Array) -> float:
    """Return the share of the rows that two labellings put together; 0 if their counts differ."""
    if (pieces := int(one.max()) + 1) != other.max() + 1:
        return 0.0
    counts = np.unique(one.astype(np.int64) * pieces + other, return_counts=True)[1]
    return float(np.sort(counts)[-pieces:].sum() / len(one))


SAME_DESIGN_EFFECT = 1.1  # A smaller rise is not worth another search.
CROWDED = 3.5  # More pieces than this, with fewer clusters in each, can hide the dependence.
GUESS = 3.0  # The factor on the penalty, until crowded pieces are large enough to measure.
STEADY = 0.8  # If this share of the pieces is left, they count as real.
ALONE = 1.7  # The clusters that each steady piece needs to count as real.
EVIDENCE = 0.03  # The level at which absorbed units must show dependence.
NAMED_EVIDENCE = 0.15  # The level for clusters that the caller has named.
MOST_REVISIONS = 12  # Up to three are usual.


class ResidualReview:
    """Keeps a search's adjustments. False pieces hide part of what is wrong, so they only grow."""

    def __init__(
        self, design: Design, search: Settings, weights: SearchWeights | None = None
    ) -> None:
        """Take the rows, and any search weights that are known already and are to stay."""
        self.design, self.search = design, search
        self._reweighting = None if weights or search.sigma else Reweighting(design, search)
        self.adjustments = SearchAdjustments(weights=weights or SearchWeights())
        self._revisions, self._has_measured = 0, False
        self._crowded_pieces = math.inf
        self.tested: tuple[Design, Solution] | None = None
        """The rows that the last search's residuals were tested on, and their fit."""

    def accepts(self, selection: Selection) -> bool:
        """Tell whether a search under the adjustments can stand; if not, revise them."""
        search, old, self.tested = self.search, self.adjustments, None
        if not has_choice(selection.options, search) or self._revisions == MOST_REVISIONS:
            return True
        self.adjustments = new = self._revised(selection)
        before, after = old.design_effect.on_penalty, new.design_effect.on_penalty
        is_whole = selection.partition.n_pieces == 1 and not selection.is_draft
        # No higher penalty could change one piece, and none a given count.
        is_settled = search.n_pieces or after == before or (is_whole and after > before)
        if is_settled and new.weights is old.weights:
            return True
        self._revisions += 1
        return False

    def _revised(self, selection: Selection) -> SearchAdjustments:
        """Revise one thing, and the weights first, since wrong ones inflate the scores."""
        old = self.adjustments
        refit = Refit(selection, old.weights.applied(self.design))
        if self._reweighting:
            if (weights := self._reweighting.revised(refit, old)) is not old.weights:
                return replace(old, weights=weights)
            self.tested = refit.tested
        return self._with_design_effect(refit)

    def _with_design_effect(self, refit: Refit) -> SearchAdjustments:
        old = self.adjustments
        clustered = clusterings(self.design, refit.selection.encoder, refit.selection.options)
        if not clustered:
            return old
        if not self._has_measured:
            if not self.search.n_pieces and self._is_crowded(refit, chain(*clustered.values())):
                guess = GUESS * old.design_effect.slopes
                return replace(old, design_effect=DesignEffect(guess, guess))
            old, self._has_measured = replace(old, design_effect=DesignEffect()), True
        measured = {
            factor: measure_design_effect(
                refit, ways, NAMED_EVIDENCE if factor is None else EVIDENCE
            )
            for factor, ways in clustered.items()
        }
        before = np.array(old.design_effect[:2])
        after = np.maximum(before, np.max(list(measured.values()), axis=0)[:2])
        if (after < SAME_DESIGN_EFFECT * before).all():
            return old
        factor = max(measured, key=lambda name: measured[name].level)
        slopes, level = after.tolist()
        return replace(
            old, design_effect=DesignEffect(slopes, level, measured[factor].discount), factor=factor
        )

    def _is_crowded(self, refit: Refit, ways: Iterable[Array]) -> bool:
        """Tell whether pieces have so few clusters each that they may hide the dependence."""
        pieces, before = refit.selection.partition.n_pieces, self._crowded_pieces
        if pieces < CROWDED:
            return False
        self._crowded_pieces = pieces
        each = min(_clusters_in_a_piece(refit, clusters) for clusters in ways)
        # Pieces that a higher penalty has not thinned out are real, unless each is one cluster.
        return each < (ALONE if pieces > STEADY * before else CROWDED)


def has_choice(options: Options, search: Settings) -> bool:
    """Tell whether the rows' noise has any say in the pieces."""
    is_fixed = 1 in (search.max_pieces, search.n_pieces) or (options.given and not options.regimes)
    return search.method != "merge" and bool(search.penalty) and not is_fixed


def _clusters_in_a_piece(refit: Refit, clusters: Array) -> float:
    """Return the mean number of clusters in a piece, or a lower bound if that is enough."""
    pieces = refit.selection.partition.n_pieces
    fewest = np.count_nonzero(np.bincount(clusters)) / pieces
    if fewest >= CROWDED:
        return float(fewest)
    return len(pd.unique(clusters.astype(np.int64) * pieces + refit.labels)) / pieces
