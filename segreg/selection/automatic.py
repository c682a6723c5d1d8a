"""`correlation="auto"`: search under independent errors, and under a correlation if need be.

1. Search as if the errors were independent, and keep that result if its residuals agree.
2. Otherwise search under the terms that the layout of the rows suggests.
3. Choose between the two by a criterion that is fair to both.

The search's penalty for a piece is a threshold for one more cut among all that could be tried. It
is too high where cuts are many, so by it a staircase passes for a random walk. For k pieces of s
slopes each, in n rows and d coordinates, and m parameters of the correlation, step 3 uses
Schwarz's criterion in the form

    -2 log L  +  sum(log rows of a piece)  +  (k - 1) (s log(n) + 2 log(d n / k))  +  m log(n) / 2

It approximates minus twice the log marginal likelihood. The term in d n / k is the choice of the
cuts' positions, which is cheaper the more of them there are. A cut in line with another only
chooses among the lines.
"""

from dataclasses import replace

import numpy as np

from segreg.core.workers import SERIAL, Workers
from segreg.covariance.components import CovarianceParameters
from segreg.errors import NoPartitionError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.irls import Solution, fit_afresh
from segreg.search.refine.fuse import chance_of_order
from segreg.selection.assembly import one_piece_rows
from segreg.selection.candidates import candidates, is_too_tied, located, usable_terms
from segreg.selection.dependence import Findings, screen
from segreg.selection.result import Refit, Selection
from segreg.selection.selecting import completed, fitted_in, reviewed_search, select, weights_for
from segreg.selection.weights import SearchAdjustments

MOST_ROWS = 100  # The most that a piece counts for. In larger ones only faint steps are in doubt.


def advantage(one: Selection, other: Selection) -> float:
    """Return by how much the criterion is lower for `one` than for `other`, on the latter's rows.

    The `other` has a correlation. Where its search raised the penalty, as it does for slopes that
    drift, pieces cost as many times more here.
    """
    assert other.best is not None
    design_effect = (
        other.best.fit.problem.errors.design_effect * other.adjustments.design_effect.on_penalty[0]
    )
    log_n = np.log(len(other.design))

    def criterion(selection: Selection) -> float:
        solution = _solution(selection, other)
        correlation = solution.problem.errors.correlation
        terms = correlation.theta.terms if correlation else {}
        parameters = sum(len(term.ranges) + 1 for term in terms.values())
        slopes = (selection.partition.n_pieces - 1) * (selection.encoder.varying.sum() - 1)
        misfit = solution.full_deviance() + design_effect * slopes * log_n
        if solution.pieces > 1 and solution.problem.has_level:  # The pieces may share their slopes.
            shared = fit_afresh(replace(solution.problem, own=1), solution.labels, solution.pieces)
            misfit = min(misfit, shared.full_deviance())
        return misfit + design_effect * _cost_of_steps(selection) + parameters * log_n / 2

    return criterion(other) - criterion(one)


def _solution(selection: Selection, beside: Selection) -> Solution:
    """Fit a selection's pieces to another's rows, with that one's weights for uneven noise."""
    best, design, options = selection.best, beside.design, selection.options
    if best and best.estimator:
        return best.fit.solution
    if (noise := beside.noise_weights) is not None:
        design = replace(design, weights=noise * design.root_weights() ** 2)
    if not options.continuous:
        return Refit(selection, design).whole
    options = options.with_search(given=selection.partition)
    best = fitted_in(selection.partition, design, selection.encoder, options, SERIAL).best
    assert best is not None
    return best.fit.solution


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


# Independent errors must win the criterion by a margin, since few rows hide a correlation well.
MARGIN = 2.5  # For the first cut, and as much again for each further piece.
MARGIN_ROWS = 800  # The whole margin is at most this over the number of rows.
DEPENDENT_MARGIN = 2.0  # More for each further piece, if the pieces' residuals are dependent.
FEW_ROWS = 1000  # With more rows, a piece's margin tends to `LATE_MARGIN`.
LATE_MARGIN = -1.25  # The criterion takes a cut's position as exact, which is harsh on faint cuts.
WALK_LIKE = 0.7  # Errors of which neighbours are so alike could have made the steps too.


def choose(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    guess: CovarianceParameters | None = None,
) -> Selection:
    """Find the partition of any model; under "auto", with whatever correlation the data show.

    `guess` has parameters to begin learning a correlation from.
    """
    if not (options.correlation and options.correlation.auto):
        return select(design, encoder, options, workers, guess=guess)
    independent = replace(options, correlation=None)
    plain, findings = _under_independence(design, encoder, independent, workers)
    is_clean = findings.are_clean
    if not (is_clean or _is_independent_without_limits(design, encoder, options, workers)):
        found = _under_correlation(plain, findings, design, options, workers, guess)
        if found:
            is_guide = options.names_its_fit and found.options.correlation
            return _as_guide(found, design, options, workers) if is_guide else found
    if plain.is_draft:
        plain = reviewed_search(design, encoder, independent, workers)
    return completed(plain, design, independent, workers)


def _under_independence(
    design: Design, encoder: Encoder, options: Options, workers: Workers
) -> tuple[Selection, Findings]:
    """Search and test the residuals. A draft that plainly belies the model is not finished."""

    def is_hopeless(draft: Selection) -> bool:
        findings = screen(draft, design)
        # A search that has stopped at its sample has seen dependence there already.
        return findings.are_gross or (findings.in_pieces and draft.options.search.is_draft)

    plain = reviewed_search(design, encoder, options, workers, is_hopeless=is_hopeless)
    return plain, screen(plain, design)


def _is_independent_without_limits(
    design: Design, encoder: Encoder, options: Options, workers: Workers
) -> bool:
    """Tell whether the pattern in the residuals is only real pieces that a limit has ruled out."""
    free = replace(options, search=options.search.without_limits(), regimes=False)
    if options.given or free.search == options.search:
        return False
    plain, findings = _under_independence(design, encoder, replace(free, correlation=None), workers)
    if findings.are_clean or findings.overdispersed:
        return findings.are_clean
    return not findings.in_pieces and not _under_correlation(plain, findings, design, free, workers)


def _under_correlation(
    plain: Selection,
    findings: Findings,
    design: Design,
    options: Options,
    workers: Workers,
    guess: CovarianceParameters | None = None,
) -> Selection | None:
    """Return the pieces under a correlation; None if the `plain` ones explain the rows better."""
    structure, is_left = options.correlation, findings.in_pieces and not options.given
    assert structure is not None
    terms = structure.terms or candidates(plain.encoder, design, findings.over_dates, is_left)
    structure = replace(structure, terms=terms)
    design, encoder = located(design, plain.encoder, structure)
    is_tied = terms and not options.continuous and is_too_tied(terms[0], design, encoder)
    if is_tied and (
        found := _without_effects(design, encoder, replace(options, correlation=structure), workers)
    ):
        return found
    structure = replace(structure, terms=usable_terms(structure, design, encoder))
    if not structure.terms:
        return None
    options = replace(options, correlation=structure, loss=None)
    weights = weights_for(plain.adjustments.weights, design, encoder, options, workers)
    try:
        found = reviewed_search(design, encoder, options, workers, guess=guess, weights=weights)
    except NoPartitionError:  # The pieces asked for are too many to fit together.
        return None
    best = _better(plain, found, findings, design, options, workers)
    return best and completed(best, design, options, workers)


def _without_effects(
    design: Design, encoder: Encoder, options: Options, workers: Workers
) -> Selection | None:
    """Choose the pieces under a field, on rows from which the absorbed effects have been taken.

    A field beside many levels costs time in their cube. So it is left out of the reported fit,
    whose errors are clustered by place instead.
    """
    rows = replace(
        one_piece_rows(design, encoder, options),
        absorbed=None,
        offset=None,
        variables=design.variables,
    )
    terms = tuple(f"x{j}" for j in range(rows.table.shape[1] - 1))
    terms = ("Intercept", *terms[1:]) if np.ptp(rows.table[:, 0]) < 1e-9 else terms
    rows.table[:, 0] = 1.0 if terms[0] == "Intercept" else rows.table[:, 0]
    working = replace(encoder, terms=terms, absorbed={}, shared=(), family=None)
    found = choose(rows, working, replace(options, family=None, loss=None), workers)
    if (structure := found.options.correlation or found.adjustments.correlation) is None:
        return None
    encoder = replace(encoder, coordinates=found.encoder.coordinates, locators={})
    adjustments = SearchAdjustments(found.adjustments.design_effect, correlation=structure)
    options = replace(options, correlation=None, search=found.options.search)
    return Selection(found.partition, options, design, encoder, adjustments=adjustments)


def _better(
    plain: Selection,
    found: Selection,
    findings: Findings,
    design: Design,
    options: Options,
    workers: Workers,
) -> Selection | None:
    """Choose between the `plain` pieces and those `found` under the options' correlation."""
    if found.options.correlation is None:
        return None
    many, few = plain.partition.n_pieces, found.partition.n_pieces
    # The correlated search is the better judge of outliers, unless it has lost most pieces.
    is_heavy_tailed = plain.adjustments.weights.heavy_tailed
    if (is_heavy_tailed and 2 * few > many) or (findings.in_pieces and few >= many):
        return found
    lead = advantage(replace(plain, options=replace(plain.options, loss=None)), found)
    margin = min(MARGIN * (1 + max(many - few, 1)), MARGIN_ROWS / len(design))
    early = min(FEW_ROWS / len(design), 1)
    each = early * DEPENDENT_MARGIN * findings.in_pieces + (1 - early) * LATE_MARGIN
    margin += each * max(many - few, 0)
    if not findings.in_pieces:
        return None if lead > margin else found
    # The steps may be real and the errors between them correlated too, which AR(1) would gain by.
    hoped = lead - len(design) * np.log1p(-(findings.likeness**2))
    if hoped < margin or options.continuous:
        return found
    assert found.layout is not None
    if plain.partition.n_pieces in found.layout.counts:
        start = fitted_in(plain.partition, found.design, found.encoder, options, workers).best
        weights = found.adjustments.weights
        both = reviewed_search(design, found.encoder, options, workers, start, weights=weights)
        if both.options.correlation and (both.partition.n_pieces <= few or _is_walk_like(both)):
            return found
        if both.options.correlation and advantage(both, found) > max(lead, margin):
            return both
    return None if lead > margin else found


def _is_walk_like(selection: Selection) -> bool:
    """Tell whether the finest field makes neighbouring rows nearly the same."""
    assert selection.correlation is not None
    finest = selection.correlation.theta.finest()
    return len(finest.ranges) > 0 and finest.likeness(len(selection.design)) > WALK_LIKE


def _as_guide(found: Selection, design: Design, asked: Options, workers: Workers) -> Selection:
    """Keep the pieces that a correlation has chosen, for the fit that the caller has named."""
    options, partition = replace(asked, correlation=None), found.partition
    encoder = replace(found.encoder, locators={})
    if options.continuous and not options.given:  # The bends are among that fit's estimates.
        partition = fitted_in(partition, design, encoder, options, workers).fitted_partition
    adjustments = replace(found.adjustments, correlation=found.options.correlation)
    options = replace(options, search=found.options.search)
    guide = None if asked.loss else found.correlation
    return Selection(partition, options, design, encoder, adjustments=adjustments, guide=guide)
