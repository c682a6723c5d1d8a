"""Intervals for the positions of cuts, by inverting the likelihood ratio (Hansen 2000)."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from segreg.core.boxes import moved, wall_of, walls_on
from segreg.core.jit import Array
from segreg.core.moments import find_basis
from segreg.core.partition import Cut, Partition
from segreg.core.qr import shrink_variance
from segreg.core.ranks import dense_ranks, sort_rows
from segreg.formula.design import Design
from segreg.inference.model import Model
from segreg.inference.residuals import Training
from segreg.model.bends import Shape, shape_along, without_line
from segreg.model.estimates import NORMAL, check_share, critical_t
from segreg.model.irls import Solution, fit_afresh
from segreg.model.problem import Problem
from segreg.search.cost import Cost, make_cost
from segreg.search.refine.rows import Rows, index_rows
from segreg.search.refine.slide import EVERY_ROW, Slider
from segreg.search.refine.tiling import Tiling, tally
from segreg.selection.box_fit import BoxFit, index_problem
from segreg.selection.box_moves import wall_profile
from segreg.selection.cycles import turned
from segreg.selection.design_effect import clusterings, noise_variance
from segreg.selection.knots import KnotFit
from segreg.selection.rows import recode

FEWEST_BANDS, MOST_BANDS = 4, 24


def cut_design_effects(model: Model, design: Design, problem: Problem, widest: Array) -> Array:
    """Return by cut the factor on the likelihood ratio's critical value.

    Moving a cut carries a band of rows across it. Those may come from as many clusters, or from a
    few. So the factor is the variance of such a band's score, summed by cluster, over that of
    independent rows. The bands are as wide as the `widest` intervals.
    """
    partition, factors = model.partition, np.ones(len(widest))
    labels = partition.locate_regimes(design.coordinates)
    solution = fit_afresh(problem, labels, partition.n_regimes)
    variance = noise_variance(solution)
    all_ways = clusterings(design, model.encoder, model.options).values()
    for k, (cut, interval) in enumerate(zip(partition.cuts, widest, strict=True)):
        rows, jumps = _jumps_across(cut, partition, solution, design.coordinates)
        found, expected = [np.zeros(len(ways)) for ways in all_ways], 1e-300
        for band in _bands(design.coordinates[cut.axis, rows], cut.position, interval):
            step = np.zeros(len(design))
            step[rows[band]] = jumps[band]
            step = solution.errors.whiten(step)
            scores = step * solution.whitened
            expected += variance * float(step @ step)
            for sums, ways in zip(found, all_ways, strict=True):
                sums += [np.sum(np.bincount(way, scores) ** 2) for way in ways]
        factors[k] = max([1.0, *(1 + np.sum(sums / expected - 1) for sums in found)])
    return factors


def _bands(values: Array, position: float, interval: Array) -> list[Array]:
    """Return the bands of rows nearest to a position, each as wide as an interval."""
    inside = int(np.count_nonzero((interval[0] <= values) & (values <= interval[1])))
    width = max(min(inside, len(values) // FEWEST_BANDS), 1)
    below = np.searchsorted(np.sort(values), values) - np.count_nonzero(values < position)
    bands = below // width
    distinct = np.unique(bands)
    nearest = distinct[np.argsort(np.abs(distinct + 0.5), kind="stable")[:MOST_BANDS]]
    return [np.flatnonzero(bands == band) for band in nearest]


def _jumps_across(
    cut: Cut, partition: Partition, solution: Solution, coordinates: Array
) -> tuple[Array, Array]:
    """Return the rows of a cut's pieces, and the jump in their fit across it."""
    rows = np.flatnonzero(np.isin(partition.locate(coordinates), cut.below + cut.above))
    sides = []
    for position in (np.nextafter(cut.position, -np.inf), cut.position):
        at_cut = coordinates.take(rows, axis=1)
        at_cut[cut.axis] = position
        sides.append(solution.coefficients[partition.locate_regimes(at_cut)])
    return rows, np.einsum("ij,ij->i", solution.problem.x[rows], sides[1] - sides[0])


STEPS = (0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 15, 25, 50, 1e3, 1e6, 1e12)  # Standard errors.
PATIENCE = 3  # Times the critical value: a profile this high does not come back.


def knot_errors(model: Model) -> Array:
    """Return each bend's standard error in the coordinate's units, by the delta method.

    It is the error of the gap between the two lines at the bend, over their difference in slope.
    """
    fits, line, positions = model.estimates, model.ranges.line, model.partition.position
    assert line is not None
    if model.options.given:
        return np.zeros(len(positions))
    x, below = line.terms_at(positions, len(fits.varying)), np.arange(len(positions))
    gaps = fits.contrast(fits.loadings(below + 1, x) - fits.loadings(below, x))
    with np.errstate(divide="ignore", invalid="ignore"):
        return gaps.std_error / np.abs(line.rate * np.diff(fits.coefficients[:, line.column]))


def knot_intervals(
    model: Model, design: Design, problem: Problem, shape: Shape, alpha: float
) -> Array:
    """Return profile intervals: where the fit, with all else free, is not significantly worse."""
    order = sort_rows([problem.y, design.coordinates[0]])
    positions = design.coordinates[0, order]
    first, span = positions[0], positions[-1] - positions[0]
    knots = (model.partition.position - first) / span
    t = (positions - first) / span
    line = KnotFit.straight(problem.take(order), t, 1, shape)
    best = line.with_knots(knots).rescaled()
    degrees = NORMAL if model.loss.known_dispersion else max(model.df_resid, 1)
    critical = float(critical_t(np.array(degrees), alpha) ** 2 * best.noise.variance)
    critical *= model.call.adjustments.design_effect.slopes
    errors = np.nan_to_num(knot_errors(model) / span, nan=0.01, posinf=1.0).clip(1e-12)
    ends, intervals = np.r_[0.0, knots, 1.0], np.empty((len(knots), 2))
    for j, side in np.ndindex(len(knots), 2):
        intervals[j, side] = _knot_limit(best, j, ends[j + 2 * side], errors[j], critical)
    return first + span * intervals


def _knot_limit(best: KnotFit, j: int, end: float, error: float, critical: float) -> float:
    """Move knot j toward an `end` until the misfit has risen by `critical` for good."""
    from scipy.optimize import brentq  # Slow to import.

    knot, others = float(best.knots[j]), np.delete(best.knots, j)
    bar = best.with_knots(best.knots, others).solution.misfit + critical

    def excess(place: float) -> float:
        return best.with_knots(np.r_[others, place], others).solution.misfit - bar

    inside, outside = knot, None
    for step in STEPS:
        place = knot + np.sign(end - knot) * min(step * error, abs(end - knot))
        value = excess(place)
        if value <= 0:
            inside, outside = place, None
        elif outside is None:
            outside = place
        if value > (PATIENCE - 1) * critical or step * error >= abs(end - knot):
            break
    if outside is not None and excess(inside) < 0:
        return float(brentq(excess, inside, outside, xtol=1e-6 * error))
    return inside


HELD_GAIN = 2.0  # In sigma^2.
MOST_REFITS = 6
PRIOR_DEGREES = 5  # The weight of the overall noise level in that of one side of a cut.


def critical_value(alpha: float) -> float:
    """Return Hansen's quantile of the likelihood ratio: 7.35 for 95%."""
    return -2 * math.log(1 - math.sqrt(1 - check_share(alpha, "alpha")))


def _as_searched(partition: Partition, design: Design) -> tuple[Rows, Tiling, Cost, list[Array]]:
    """Set the rows up as the search has them, with no penalty and the least possible minimum."""
    ranks, values = dense_ranks(design.coordinates)
    basis = find_basis(design.table, design.weights)
    z = basis.apply(design.table, design.weights)
    rows = index_rows(z, ranks.T, [len(distinct) for distinct in values])
    cost = make_cost(len(design), np.zeros(basis.rank + 1), 0.0, 0.0, basis.rank + 1)
    cost = cost._replace(piece_penalty=np.zeros_like(cost.piece_penalty))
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
        if total < tiling.prss[wall.pieces].sum() - HELD_GAIN * cost.variance:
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
            best = min(slider.cheapest(EVERY_ROW)[0], tiling.prss[pieces].sum())
            low, high = slider.interval(best + critical * variance + cost.slack, EVERY_ROW)
        # The true cut may lie anywhere in a gap between observed values.
        interval[0] = min(distinct[max(low - 1, 0)], cut.position)
        interval[1] = max(distinct[min(high, len(distinct) - 1)], cut.position)
    return intervals


def cuts_with_intervals(model: Model, training: Training, alpha: float) -> tuple[list[Cut], Array]:
    """Return all cuts, with those at the seams of cyclic coordinates, and their intervals.

    A seam becomes a cut like any other once its circle is opened at another one.
    """
    partition, design = model.partition, training.searched
    cuts, intervals = list(partition.cuts), list(intervals_of(model, training, alpha))
    for axis in np.intersect1d(np.flatnonzero(model.encoder.cyclic), partition.axis).tolist():
        own = np.flatnonzero(partition.axis == axis)
        encoder = model.encoder.with_seam(axis, *partition.gap[own[0]])
        other, source = turned(partition, design.coordinates, encoder)
        other, rows = (
            other.with_regimes(partition.regimes[source]),
            recode(design, model.encoder, encoder),
        )
        seam, first = (
            model.encoder.coordinates[axis].seam,
            rows.coordinates[axis, design.coordinates[axis].argmin()],
        )
        position = other.position[(other.axis == axis) & (other.gap[:, 1] == first)][0]
        found = intervals_of(replace(model, partition=other), training, alpha, rows)
        for cut, interval in zip(other.cuts, found, strict=True):
            below, above = (
                tuple(sorted(source[list(side)].tolist())) for side in (cut.below, cut.above)
            )
            is_real = np.ptp(partition.regimes[[*below, *above]]) > 0 or model.options.regimes
            if (cut.axis, cut.position) == (axis, position) and is_real:
                cuts.append(Cut(axis, seam, below, above))
                intervals.append(np.full(2, seam) if model.options.given else interval)
    typed = [(cut.axis, model.encoder.coordinates[cut.axis].as_typed(cut.position)) for cut in cuts]
    order = sorted(range(len(cuts)), key=typed.__getitem__)
    return [cuts[at] for at in order], np.reshape(intervals, (-1, 2))[order]


def intervals_of(
    model: Model, training: Training, alpha: float, design: Design | None = None
) -> Array:
    """Return (lower, upper) for each cut of any model, from the rows that chose them."""
    partition, adjustments = model.partition, model.call.adjustments
    design, critical = training.searched if design is None else design, critical_value(alpha)
    if not model.chosen_under:
        weights = adjustments.weights
        design = (weights.of_aside_only() if model.continuous else weights).applied(design)
    if partition.n_pieces == 1:
        return np.empty((0, 2))
    if model.options.given:
        return np.array([[cut.position] * 2 for cut in partition.cuts])
    criticals = np.full(len(partition.cuts), critical * adjustments.design_effect.level)
    are_apart = model.is_plain and not partition.has_ties and not training.guide
    if are_apart and adjustments.design_effect.level == 1:
        return cut_intervals(partition, design, criticals)
    correlation = training.residuals.working_fit.errors.correlation or training.guide
    shape = shape_along(design, model.encoder, model.options.flat)
    design = without_line(design, model.encoder, shape)
    problem = Problem.under(design, model.encoder, model.loss, correlation)
    if model.continuous:
        return knot_intervals(model, design, problem, shape, alpha)
    if are_apart:
        at = partial(cut_intervals, partition, design)
    else:
        rows, values = index_problem(problem, design.coordinates)
        fit = BoxFit.whole(rows, problem).at(partition, values).rescaled()
        at = partial(_exact_intervals, partition, fit, values)
    widest = at(criticals)
    if adjustments.design_effect.level == 1:
        return widest
    return at(critical * cut_design_effects(model, design, problem, widest))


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
