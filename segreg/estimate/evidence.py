"""Schwarz's criterion for pieces, which is fair to many pieces and to a correlation alike.

The search's charge for a piece is a threshold for one more cut among all that could be tried. It is
too high where cuts are many, so by it a staircase passes for a random walk. For k pieces of s
slopes each, in n rows and d coordinates, and m parameters of the correlation, this criterion is

    -2 log L  +  sum(log rows of a piece)  +  (k - 1) (s log(n) + 2 log(d n / k))  +  m log(n) / 2

It approximates minus twice the log marginal likelihood. The term in d n / k is the choice of the
cuts' positions, which is cheaper the more of them there are. A cut in line with another only
chooses among the lines.
"""

from dataclasses import replace

import numpy as np

from segreg.estimate.irls import fit_afresh
from segreg.estimate.review.refit import Refit
from segreg.estimate.selecting import fitted_in
from segreg.estimate.selection import Selection
from segreg.estimate.solution import Solution
from segreg.runtime.workers import SERIAL
from segreg.search.refine.prune import chance_of_order

MOST_ROWS = 100  # That a piece counts for. Among larger ones, only a faint step is ever in doubt.


def advantage(one: Selection, other: Selection) -> float:
    """Return by how much the criterion is lower for `one` than for `other`, on the latter's rows.

    The `other` has a correlation. Where its search raised the charge, as it does for slopes that
    drift, pieces cost as many times more here.
    """
    assert other.best is not None
    inflation = other.best.fit.problem.errors.inflation * other.allowances.inflation.of_charge[0]
    log_n = np.log(len(other.design))

    def criterion(selection: Selection) -> float:
        solution = _solution(selection, other)
        correlation = solution.problem.errors.correlation
        terms = correlation.components.terms if correlation else {}
        parameters = sum(len(term.ranges) + 1 for term in terms.values())
        slopes = (selection.partition.n_pieces - 1) * (selection.encoder.varying.sum() - 1)
        misfit = _deviance(solution) + inflation * slopes * log_n
        if solution.pieces > 1 and solution.problem.has_level:  # The pieces may share their slopes.
            shared = fit_afresh(replace(solution.problem, own=1), solution.labels, solution.pieces)
            misfit = min(misfit, _deviance(shared))
        return misfit + inflation * _cost_of_steps(selection) + parameters * log_n / 2

    return criterion(other) - criterion(one)


def _solution(selection: Selection, beside: Selection) -> Solution:
    """Fit a selection's pieces to another's rows, with that one's weights for uneven noise."""
    best, design, options = selection.best, beside.design, selection.options
    if best and best.learner:
        return best.fit.solution
    if (noise := beside.noise_weights) is not None:
        design = replace(design, weights=noise * design.root_weights() ** 2)
    if not options.continuous:
        return Refit(selection, design).whole
    options = options.with_search(given=selection.partition)
    best = fitted_in(selection.partition, design, selection.encoder, options, SERIAL).best
    assert best is not None
    return best.fit.solution


def _deviance(solution: Solution) -> float:
    """Return minus twice the log-likelihood, but for a constant that all fits of the rows share.

    In a family with a dispersion, that is the extended quasi-likelihood.
    """
    problem, errors, whitened = solution.problem, solution.errors, solution.whitened
    loss, n, misfit = problem.loss, len(problem.y) - errors.rank, float(whitened @ whitened)
    variance = 1.0 if loss.known_dispersion else max(misfit / n, problem.least_variance)
    if not loss.is_quadratic:
        misfit = solution.misfit + loss.cost_of_shape(problem.y, problem.weights)
    deviance = misfit / variance + n * np.log(variance * problem.scale**2) + errors.log_volume
    if loss.is_quadratic and not errors.working:
        deviance -= np.log(errors.weights).sum()
    return float(deviance)


def _cost_of_steps(selection: Selection) -> float:
    """Return the criterion's terms for the pieces' intercepts and the positions of the cuts."""
    partition, coordinates = selection.partition, selection.design.coordinates
    (axes, n), pieces = coordinates.shape, partition.n_pieces
    rows = np.bincount(partition.locate(coordinates)).clip(1, MOST_ROWS)
    lines = len(np.unique([partition.axis, partition.position], axis=1).T)
    lines = min(lines, pieces - 1)  # A pinwheel's tree has more nodes than it has cuts.
    cost = np.log(rows).sum()
    cost += 2 * lines * np.log(axes * n / pieces) + 2 * (pieces - 1 - lines) * np.log(max(lines, 1))
    if selection.encoder.unordered.any():
        corners = partition.in_ranks([np.unique(values) for values in coordinates])
        cost += chance_of_order(*corners, n, selection.encoder.unordered, 1.0)
    return float(cost)
