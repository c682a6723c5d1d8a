"""Choose the pieces: search, look at the residuals, and repeat until nothing changes."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from segreg.core import boxes
from segreg.core.partition import Partition
from segreg.core.workers import Workers
from segreg.covariance.components import CovarianceParameters
from segreg.errors import NoPartitionError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Options
from segreg.model.heterogeneity import CLEAR
from segreg.search import tuning
from segreg.search.finding import find_partition
from segreg.selection.assembly import assemble, check_line
from segreg.selection.box_fit import BoxFit
from segreg.selection.boxes import BoxLayout
from segreg.selection.candidates import usable_terms
from segreg.selection.cycles import turned, with_best_seams
from segreg.selection.driver import Candidate, Driver, Fit
from segreg.selection.regimes import RegimeLayout, SeamLayout
from segreg.selection.result import Refit, Selection
from segreg.selection.review import ResidualReview, has_choice
from segreg.selection.rows import recode
from segreg.selection.weights import SearchWeights

MOST_UNSEEN = 8  # Pieces. Exact moves among more take longer than a look at the residuals.
MOST_AFRESH = 30  # Pieces. A search for more is too slow to begin again under new weights.
MOST_AT_FIRST = 200_000  # Rows. With more, a search under a field begins on a sample.
FIRST_ROWS = 50_000  # In that sample.
OVERDISPERSED = 1.3
REML_TURNS = 2  # The first residuals are those of independent errors.


def select(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    start: Candidate[Any] | None = None,
    guess: CovarianceParameters | None = None,
    weights: SearchWeights | None = None,
) -> Selection:
    """Find the partition of any model.

    Under a correlation, `start` has pieces of the same rows that need only be adjusted, and `guess`
    has parameters to begin learning from. Search `weights` are learned unless they are given.
    """
    selection = reviewed_search(design, encoder, options, workers, start, guess, weights)
    if options.correlation and not selection.options.correlation:  # "auto" has kept no term.
        return select(design, encoder, replace(options, correlation=None), workers)
    return completed(selection, design, options, workers)


def reviewed_search(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    start: Candidate[Any] | None = None,
    guess: CovarianceParameters | None = None,
    weights: SearchWeights | None = None,
    is_hopeless: Callable[[Selection], bool] | None = None,
) -> Selection:
    """Search, and search again until the residuals ask for no further adjustment.

    A draft that `is_hopeless` is returned as it is, and so is a search that is not worth repeating.
    """
    if options.continuous:
        check_line(design, encoder)
    if options.correlation and not options.correlation.auto:
        usable_terms(options.correlation, design, encoder)
    if weights is None and options.correlation and has_choice(options, options.search):
        weights = _weights_of_free_search(design, encoder, options, workers)
    if options.correlation and start is None and len(design) > MOST_AT_FIRST:
        start = _start_from_sample(design, encoder, options, workers, weights)
    review, last = ResidualReview(design, options.search, weights), None
    pieces = 1
    while True:
        before = review.adjustments.weights
        rows, search = review.adjustments.applied(design, options.search)
        # Where most pieces are small, they follow a curve and not the noise.
        untidy = before.trust is not None and len(design) > 2 * tuning.FEW_ROWS * pieces
        allowing = replace(
            options, search=replace(search, untidy=untidy, is_draft=bool(is_hopeless))
        )
        last = last if last and last.n_pieces > MOST_AFRESH else None
        selection = _first_search(rows, encoder, allowing, workers, start, guess, last)
        if options.correlation and not selection.options.correlation:
            return selection  # "auto" has kept no term, so there is nothing to review.
        is_accepted, pieces = review.accepts(selection), selection.partition.n_pieces
        after = review.adjustments.weights
        last = None if after is before else selection.partition
        if after.trust is not before.trust and pieces >= (search.max_pieces or np.inf):
            # The residuals may hold the pieces that the limit has ruled out.
            weights = _weights_of_free_search(design, encoder, options, workers)
            review = ResidualReview(design, options.search, weights)
            continue
        is_costly = selection.is_draft or (not is_accepted and pieces > MOST_UNSEEN)
        if is_hopeless and is_costly and after.limits is before.limits:
            draft = replace(selection, is_draft=True, adjustments=review.adjustments)
            if (is_accepted or after is not before) and is_hopeless(draft):
                selection = draft
                break
        if is_accepted and selection.is_draft:
            selection = _finished(selection, workers)
            is_accepted = review.accepts(selection)
        if is_accepted:
            selection = replace(selection, tested=review.tested)
            break
    return replace(selection, options=_as_asked(selection, options), adjustments=review.adjustments)


def _start_from_sample(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    weights: SearchWeights | None,
) -> Candidate[Any] | None:
    """Search a sample under a single field over a map, so that all rows need only exact moves.

    A sample would lose the neighbours in a series, and the rows that share an effect.
    """
    assert options.correlation is not None
    (term, *others), search = options.correlation.terms, options.search
    is_map = len(term.columns) > 1 and not (others or term.by or encoder.absorbed)
    if not is_map or options.given or options.continuous or design.groups is not None:
        return None
    whole = weights.applied(design) if weights else design
    rows = np.flatnonzero(
        np.random.default_rng(search.seed).random(len(design)) < FIRST_ROWS / len(design)
    )
    if search.min_size:
        search = replace(search, min_size=math.ceil(search.min_size * len(rows) / len(design)))
    sample, named = whole.numbers_only().take(rows), replace(options.correlation, text=term.text)
    named = replace(named, names_nugget=named.names_nugget or options.correlation.auto)
    found = _first_search(
        sample,
        encoder,
        replace(options, search=search, correlation=named),
        workers,
        None,
        None,
        None,
    )
    return fitted_in(found.partition, whole, encoder, options, workers, like=found).best


def _as_asked(selection: Selection, asked: Options) -> Options:
    """Return a search's options, without what its adjustments and seams have changed in them."""
    search, limits = asked.search, ("penalty", "n_pieces", "max_pieces")
    kept = {name: getattr(search, name) for name in limits}
    return selection.options.with_search(level_share=1.0, untidy=False, is_draft=False, **kept)


def _first_search(design: Design, encoder: Encoder, options: Options, *rest: Any) -> Selection:
    """Search with room for one more piece than was asked for, if a seam may run through one."""
    search = options.search
    limit = "n_pieces" if search.n_pieces else "max_pieces"
    count = getattr(search, limit) or 0
    if search.cyclic.any() and count > 1 and not options.given:
        with suppress(NoPartitionError):
            return _search(design, encoder, options.with_search(**{limit: count + 1}), *rest)
    return _search(design, encoder, options, *rest)


def _weights_of_free_search(
    design: Design, encoder: Encoder, options: Options, workers: Workers
) -> SearchWeights:
    """Learn the weights under independent errors, whose pieces leave about each row's own noise."""
    search = options.search if options.given else options.search.without_limits()
    free = replace(options, correlation=None, search=search)
    found = reviewed_search(design, encoder, free, workers, is_hopeless=lambda _: True)
    return weights_for(found.adjustments.weights, design, encoder, options, workers)


def weights_for(
    learned: SearchWeights, design: Design, encoder: Encoder, options: Options, workers: Workers
) -> SearchWeights:
    """Keep as much of the weights of a plain search as another has use for."""
    if options.search.n_pieces:
        return learned.of_aside_only()
    if options.correlation and options.family:  # Its nugget takes up overdispersion.
        return replace(learned, uneven=(), variance=None)
    if not options.correlation:
        return learned

    def one_piece(weights: SearchWeights) -> Candidate[Any]:
        layout, estimator = assemble(weights.applied(design), encoder, options, workers)
        return Candidate(layout.first, estimator).reestimated(adapt=True)

    # A model of the noise is judged in one piece, since false pieces would hide the field.
    models = learned.beside_a_field(design)
    if len(models) == 1:
        return models[0]
    first = one_piece(models[0])
    if first.estimator and first.estimator.heterogeneity.weights is None:
        return models[0]  # The innovations are even, so the loud region was the field itself.
    # The first assumes least, so another must be clearly better.
    others = (one_piece(model).fit.solution.full_deviance() + CLEAR for model in models[1:])
    best = models[np.argmin([first.fit.solution.full_deviance(), *others])]
    # A scale on a persistent series could pass for a step in it. Louder innovations cannot.
    is_series = all(len(term.columns) <= 1 for term in options.correlation.terms)
    return models[0] if best.scales_field and is_series else best


def completed(selection: Selection, design: Design, asked: Options, workers: Workers) -> Selection:
    """Move any seams to cuts, find any regimes among the pieces, and undo the search's weights."""
    wraps = False
    if asked.search.cyclic.any() and not asked.given and selection.partition.n_pieces > 1:
        selection, design = _from_best_seams(selection, design, asked, workers)
        ends = boxes.across_seams(*selection.partition.own_ranks(), asked.search.cyclic)[0]
        wraps = selection.partition.axes > 1 and len(ends) > 0
    if (asked.regimes or wraps) and selection.partition.n_pieces > 1:
        selection = _with_regimes(selection, design, asked, workers)
    return _under_given_weights(selection, design, asked, workers)


def _from_best_seams(
    selection: Selection, design: Design, asked: Options, workers: Workers
) -> tuple[Selection, Design]:
    """Cut each circle open at its clearest cut, and go on from the same pieces.

    Also return the `design` with its coordinates counted from there.
    """
    old, adjustments, partition = selection.encoder, selection.adjustments, selection.partition
    if selection.best:
        solution = selection.best.fit.solution
    else:
        solution = (selection.tested or Refit(selection, selection.design).tested)[1]
    encoder = with_best_seams(old, partition, solution)
    limit = asked.search.n_pieces or asked.search.max_pieces or np.inf
    if encoder is old and partition.n_pieces <= limit:
        return selection, design
    partition = turned(partition, design.coordinates, encoder)[0]
    design = recode(design, old, encoder)
    rows, search = adjustments.applied(design, asked.search)
    options = replace(asked, search=replace(search, untidy=adjustments.weights.trust is not None))
    if options.is_least_squares(encoder) and search.level_share == 1:
        arrays, brief = (
            (rows.table, rows.weights, rows.coordinates),
            replace(options.search, brief=True),
        )
        partition, search = find_partition(*arrays, brief, workers, partition, close=True)
        found = Selection(
            partition,
            options.with_search(min_size=search.min_size, ample=search.ample),
            rows,
            encoder,
        )
    else:
        start = fitted_in(partition, rows, encoder, options, workers, like=selection).best
        found = _search(rows, encoder, options, workers, start, None, None)
    if selection.options.correlation:  # Its terms have been chosen.
        found = replace(found, options=replace(selection.options, search=found.options.search))
    return replace(found, options=_as_asked(found, asked), adjustments=adjustments), design


def _search(
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    start: Candidate[Any] | None,
    guess: CovarianceParameters | None,
    last: Partition | None,
) -> Selection:
    """Search the rows as they are. Where finishing would take long, stop at a draft.

    Least squares goes on from the pieces of a `last` search if there is one.
    """
    search = options.search
    if options.is_least_squares(encoder) and search.level_share == 1:
        partition = search.given
        if partition is None:
            arrays = design.table, design.weights, design.coordinates
            partition, search = find_partition(*arrays, search, workers, last)
        is_draft = search.is_draft and not search.given
        return Selection(
            partition, replace(options, search=search), design, encoder, is_draft=is_draft
        )
    search = replace(search, is_draft=False)
    options = replace(options, search=search)
    if search.given:
        selection = fitted_in(search.given, design, encoder, options, workers, guess)
    else:
        layout, estimator = assemble(design, encoder, options, workers, start, guess)
        driver = Driver(layout, estimator)
        is_draft = not (estimator or start) and _would_take_long(driver.draft, search.penalty)
        if is_draft:
            best = Candidate(driver.draft)
        else:
            best = driver.adjust(start.fit) if start else driver.run()
        options = replace(options, search=layout.search)
        partition = layout.partition(best.fit)
        selection = Selection(partition, options, design, encoder, layout, best, is_draft)
    is_auto = options.correlation and options.correlation.auto
    return _with_supported_terms(selection) if is_auto else selection


def _finished(draft: Selection, workers: Workers) -> Selection:
    """Take a search from its draft to its end."""
    if (layout := draft.layout) is None:
        options = draft.options.with_search(is_draft=False)
        return _search(draft.design, draft.encoder, options, workers, None, None, draft.partition)
    assert draft.best is not None
    best = Driver(layout, draft=draft.best.fit).run()
    options, partition = replace(draft.options, search=layout.search), layout.partition(best.fit)
    return replace(draft, partition=partition, options=options, best=best, is_draft=False)


def _with_supported_terms(selection: Selection) -> Selection:
    """Keep those terms of the correlation that earn their parameters."""
    structure, best = selection.options.correlation, selection.best
    assert structure is not None
    assert best is not None
    assert best.estimator is not None
    estimator = best.estimator.copy()
    supported = estimator.supported_terms(best.fit.solution)
    structure = replace(structure, terms=tuple(t for t in structure.terms if t in supported))
    needs_naming = estimator.data.has_nugget and not estimator.has_shape and not structure.has_field
    if not selection.options.family and selection.design.has_given_weights:
        needs_naming = structure.has_field
    structure = replace(structure, names_nugget=needs_naming)
    options = replace(selection.options, correlation=structure if structure.terms else None)
    return replace(selection, options=options, best=replace(best, estimator=estimator))


def _would_take_long(draft: Fit, penalty: float) -> bool:
    """Tell whether a draft has many pieces, or will get them since it varies too much."""
    solution = draft.solution
    if draft.size > MOST_UNSEEN:
        return True
    known = solution.problem.loss.known_dispersion
    return known and bool(np.mean(solution.whitened**2) > OVERDISPERSED * penalty)


def fitted_in(
    partition: Partition,
    design: Design,
    encoder: Encoder,
    options: Options,
    workers: Workers,
    guess: CovarianceParameters | None = None,
    like: Selection | None = None,
) -> Selection:
    """Fit a partition as a search that had ended in it would have.

    If a search `like` this one has estimated the correlation, its parameters stand for now.
    """
    known = like.best if like and like.best and like.best.estimator else None
    if known:
        correlation = known.fit.problem.errors.correlation
        assert correlation is not None
        guess = correlation.theta
    layout, estimator = assemble(design, encoder, options, workers, guess=guess)
    fit = layout.at(layout.one_piece(layout.problem.errors), partition).rescaled()
    best = Candidate(fit, estimator)
    errors = None
    if estimator and known and known.estimator and guess:
        errors = estimator.carried_over(known.estimator, guess)
    if errors:
        best = Candidate(fit.under(errors), estimator)
    for _ in range(0 if errors else REML_TURNS):
        best = best.reestimated(adapt=True)
    options = replace(options, search=layout.search)
    return Selection(partition, options, design, encoder, layout, best)


def _with_regimes(
    selection: Selection, design: Design, asked: Options, workers: Workers
) -> Selection:
    """Tie the pieces that cannot be told apart, under the search's adjustments."""
    partition, adjustments, given = selection.partition, selection.adjustments, asked.search.given
    if selection.gradual_pieces:  # The likelihood cannot see those cuts.
        return selection
    searched = selection
    if selection.best is None:
        rows, search = adjustments.applied(design, asked.search)
        options = replace(selection.options, search=search)
        searched = fitted_in(partition, rows, selection.encoder, options, workers)
    assert isinstance(searched.layout, BoxLayout)
    assert searched.best is not None
    assert isinstance(searched.best.fit, BoxFit)
    # A search for a given count has left its penalty as it was.
    design_effect = adjustments.design_effect.on_penalty[1] if asked.search.n_pieces else 1.0
    kind = RegimeLayout if asked.regimes else SeamLayout
    layout = kind(searched.layout, searched.best.fit.rescaled(), design_effect, bool(given))
    fit = Driver(layout).run().fit
    if fit.solution.pieces == fit.size == partition.n_pieces:
        return selection
    partition = given.with_regimes(fit.regimes) if given else layout.partition(fit)
    best = selection.best and replace(selection.best, fit=fit)
    return replace(selection, partition=partition, best=best)


def _under_given_weights(
    selection: Selection, design: Design, asked: Options, workers: Workers
) -> Selection:
    """Estimate a correlation and the places of bends again, if the search had other weights."""
    options, adjustments = replace(selection.options, search=asked.search), selection.adjustments
    weights = adjustments.weights
    if options.continuous and not options.correlation:
        if weights.trust is None:
            return selection
        design = weights.of_aside_only().applied(design)
    elif not (options.correlation and weights.are_used):
        return selection
    refit = fitted_in(
        selection.partition, design, selection.encoder, options, workers, like=selection
    )
    assert refit.layout is not None
    assert selection.layout is not None
    refit.layout.gradual = selection.layout.gradual
    if options.continuous and not options.given:
        refit = replace(refit, partition=refit.fitted_partition)
    return replace(refit, options=selection.options, adjustments=adjustments)
