"""Intervals for the positions of cuts, by inverting the likelihood ratio (Hansen 2000)."""

import math
from functools import partial

import numpy as np

from segreg.estimate.boxes.fit import BoxFit, index_problem
from segreg.estimate.boxes.scans import wall_profile
from segreg.estimate.fits import check_share
from segreg.estimate.knots.fit import without_line
from segreg.estimate.problem import Problem
from segreg.formula.design import Design
from segreg.geometry.partition import Cut, Partition
from segreg.geometry.ranks import dense_ranks
from segreg.geometry.walls import moved, wall_of, walls_on
from segreg.inference.model import Model
from segreg.inference.partition.knot_intervals import knot_intervals
from segreg.inference.partition.widening import widenings
from segreg.inference.training import Training
from segreg.linalg.basis import find_basis
from segreg.linalg.variance import shrink_variance
from segreg.runtime.jit import Array
from segreg.search.cost import Cost, make_cost
from segreg.search.refine.rows import Rows, index_rows
from segreg.search.refine.slide import EVERY_ROW, Slider
from segreg.search.refine.tiling import Tiling, tally

HELD_GAIN = 2.0  # In sigma^2.
MOST_REFITS = 6
PRIOR_DEGREES = 5  # The weight of the overall noise level in that of one side of a cut.


def critical_value(alpha: float) -> float:
    """Return Hansen's quantile of the likelihood ratio: 7.35 for 95%."""
    return -2 * math.log(1 - math.sqrt(1 - check_share(alpha, "alpha")))


def _as_searched(partition: Partition, design: Design) -> tuple[Rows, Tiling, Cost, list[Array]]:
    """Set the rows up as the search has them, with no charge and the least possible minimum."""
    ranks, values = dense_ranks(design.coordinates)
    basis = find_basis(design.table, design.weights)
    z = basis.apply(design.table, design.weights)
    rows = index_rows(z, ranks.T, [len(distinct) for distinct in values])
    cost = make_cost(len(design), np.zeros(basis.rank + 1), 0.0, 0.0, basis.rank + 1)
    cost = cost._replace(charge=np.zeros_like(cost.charge))
    return rows, tally(rows, *partition.in_ranks(values), cost), cost, values


def held_pieces(partition: Partition, design: Design, min_size: int) -> list[int]:
    """List the pieces that would fit clearly better with fewer than `min_size` rows."""
    rows, tiling, cost, _ = _as_searched(partition, design)
    if min_size <= cost.min_size or not tiling.nobs.all():
        return []
    rss, rank = tiling.fits()
    cost = cost._replace(variance=max(rss.sum() / max(len(design) - rank.sum(), 1), cost.slack))
    held: set[int] = set()
    for wall in (w for axis in range(partition.axes) for w in walls_on(*tiling[:2], axis)):
        total, target = Slider(rows, tiling, cost, wall).cheapest(EVERY_ROW)
        if total < tiling.price[wall.pieces].sum() - HELD_GAIN * cost.variance:
            trial = tiling.copy()
            Slider(rows, trial, cost, wall).move(target)
            held |= set(wall.pieces[trial.nobs[wall.pieces] < min_size].tolist())
    return sorted(held)


def cut_intervals(partition: Partition, design: Design, criticals: Array) -> Array:
    """Return (lower, upper) for each of the partition's cuts, with the other cuts fixed."""
    intervals = np.empty((len(partition.cuts), 2))
    rows, tiling, cost, values = _as_searched(partition, design)
    lower, upper = tiling.lower, tiling.upper
    rss, rank = tiling.fits()
    degrees = tiling.nobs - rank
    overall = max(rss.sum() / max(degrees.sum(), 1), cost.slack)

    for cut, critical, interval in zip(partition.cuts, criticals, intervals, strict=True):
        variance = _noisier_side(cut, rss, degrees, overall)
        pieces, distinct = np.array(cut.below + cut.above), values[cut.axis]
        low = high = position = int(lower[cut.above[0], cut.axis])
        if (lower[pieces, cut.axis] < upper[pieces, cut.axis]).all():
            local = cost._replace(variance=variance * max(1.0, critical / 7))
            slider = Slider(rows, tiling, local, wall_of(lower, upper, pieces, cut.axis, position))
            best = min(slider.cheapest(EVERY_ROW)[0], tiling.price[pieces].sum())
            low, high = slider.interval(best + critical * variance + cost.slack, EVERY_ROW)
        # The true cut may lie anywhere in a gap between observed values.
        interval[0] = min(distinct[max(low - 1, 0)], cut.position)
        interval[1] = max(distinct[min(high, len(distinct) - 1)], cut.position)
    return intervals


def intervals_of(model: Model, training: Training, alpha: float) -> Array:
    """Return (lower, upper) for each cut of any model, from the rows that chose them."""
    partition, allowances = model.partition, model.call.allowances
    design, critical = training.searched, critical_value(alpha)
    if not model.chosen_under:
        weights = allowances.weights
        design = (weights.of_aside_only() if model.continuous else weights).applied(design)
    if partition.n_pieces == 1:
        return np.empty((0, 2))
    if model.options.given:
        return np.array([[cut.position] * 2 for cut in partition.cuts])
    criticals = np.full(len(partition.cuts), critical * allowances.inflation.level)
    are_apart = model.is_plain and not partition.has_ties and not training.guide
    if are_apart and allowances.inflation.level == 1:
        return cut_intervals(partition, design, criticals)
    correlation = training.residuals.linearised.errors.correlation or training.guide
    if model.options.flat:
        design = without_line(design, model.encoder)
    problem = Problem.under(design, model.encoder, model.loss, correlation)
    if model.continuous:
        return knot_intervals(model, design, problem, alpha)
    if are_apart:
        at = partial(cut_intervals, partition, design)
    else:
        rows, values = index_problem(problem, design.coordinates)
        fit = BoxFit.whole(rows, problem).at(partition, values).rescaled()
        at = partial(_exact_intervals, partition, fit, values)
    widest = at(criticals)
    if allowances.inflation.level == 1:
        return widest
    return at(critical * widenings(model, design, problem, widest))


def _exact_intervals(
    partition: Partition, fit: BoxFit, values: list[Array], criticals: Array
) -> Array:
    """Invert the model's own likelihood ratio."""
    degrees = np.maximum(fit.nobs - fit.problem.own, 0)
    rss = degrees.astype(float)
    if not fit.problem.loss.known_dispersion:
        rss = np.bincount(fit.labels, fit.solution.whitened**2, fit.size)
    rss *= fit.variance * degrees.sum() / (rss.sum() or 1)
    intervals = np.empty((len(partition.cuts), 2))
    for cut, critical, interval in zip(partition.cuts, criticals, intervals, strict=True):
        variance = _noisier_side(cut, rss, degrees, fit.variance)
        low, high = (_limit(fit, cut, critical * variance, up) for up in (False, True))
        interval[0] = min(values[cut.axis][low], cut.position)
        interval[1] = max(values[cut.axis][high], cut.position)
    return intervals


def _limit(fit: BoxFit, cut: Cut, rise: float, up: bool) -> int:
    """Return the rank of the first rows that a cut may not be moved across.

    A profile holds the coefficients fixed, so they are refitted at its end, until that stays.
    """
    pieces, bar = np.array(cut.below + cut.above), np.inf
    for _ in range(MOST_REFITS):
        position = int(fit.lower[cut.above[0], cut.axis])
        wall = wall_of(fit.lower, fit.upper, pieces, cut.axis, position)
        positions, change = wall_profile(fit, wall, len(fit.labels), fit.problem.own + 1)
        misfits = fit.solution.misfit / fit.problem.errors.volume + change
        if bar == np.inf:
            bar = misfits.min() + rise
        good = np.flatnonzero((misfits <= bar) | (positions == position))
        end = good[-1] if up else good[0]
        if positions[end] == position:
            break
        fit = fit.retiled(*moved(fit.lower, fit.upper, wall, positions[end]), fit.ties)
    if up:
        return int(np.r_[positions[1:], wall.highest][end] - 1)
    return int(np.r_[wall.lowest, positions[:-1]][end])


def _noisier_side(cut: Cut, rss: Array, degrees: Array, overall: float) -> float:
    """Return the larger of the two sides' variances, which errs toward a wider interval."""
    return max(
        shrink_variance(rss[side].sum(), degrees[side].sum(), overall, PRIOR_DEGREES)
        for side in (list(cut.below), list(cut.above))
    )
