"""One piece against several, when errors are correlated.

Slopes get the wild bootstrap, on whitened rows. Those barely show a jump in level, so the level is
scanned along each coordinate, against Gaussian draws.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from segreg.estimate.assembly import assemble
from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.errors.mixed import built_on
from segreg.estimate.field.unevenness import local_weights, normal_scores
from segreg.formula.candidates import located
from segreg.formula.design import Design
from segreg.formula.options import Options
from segreg.inference.model import Model
from segreg.inference.structure.bootstrap import DRAWS, StructureTest, normal_score, structure_test
from segreg.inference.training import Training
from segreg.linalg.gram import PieceRows
from segreg.linalg.qr import covariance_root
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL
from segreg.search.cost import chance_gain

POSITIONS = 500  # On each axis.
CAUTION = 5  # The likelihood ratio must add little to the other tests' false alarms.


def correlated_structure_test(model: Model, training: Training) -> StructureTest:
    """Test with the correlation that is learned under one piece."""
    null, design = _one_piece(model, training)
    problem, seed, tests = null.problem, model.options.search.seed, []
    level_varies = model.own_intercept if model.fits.shared else model.has_constant
    if problem.own > level_varies:
        table, weights = null.solution.working_rows()
        ways = model.covariance.clusters(design)
        wild = structure_test(replace(design, table=table, weights=weights), seed, ways)
        if not np.isnan(wild.statistic):
            tests.append((wild.statistic, wild.pvalue))
    if level_varies and not null.solution.is_exact:
        even, rng = _with_even_noise(null), np.random.default_rng([seed, 1])
        for axis in np.flatnonzero(null.rows.sizes > 1):
            gains = _level_gains(even, int(axis), rng)
            tests.append((float(normal_score(gains[0], 1)), float(np.mean(gains >= gains[0]))))
    untried = 0.0 if null.solution.is_exact and null.rows.sizes.max() > 1 else np.nan, 1.0
    statistic, pvalue = min(tests, key=lambda test: (test[1], -test[0]), default=untried)
    # Sidak's correction for taking the least of several p-values.
    pvalue = 1 - (1 - pvalue) ** max(len(tests), 1)
    if model.field and model.partition.n_pieces > 1 and not model.encoder.unordered.any():
        ratio_statistic, ratio_pvalue = _likelihood_ratio(null, model, training)
        if ratio_pvalue < pvalue or np.isnan(statistic):
            statistic, pvalue = ratio_statistic, ratio_pvalue
    return StructureTest(statistic, pvalue, DRAWS, len(design))


def _one_piece(model: Model, training: Training) -> tuple[BoxFit, Design]:
    """Fit one box under a correlation of its own; also return the rows in that fit's order."""
    design, encoder, structure = training.whole, model.encoder, model.chosen_under
    assert structure is not None
    if structure.auto:
        design, encoder = located(design, encoder, structure)
    in_boxes = Options(correlation=structure, family=model.options.family)
    layout, learner = assemble(design, encoder, in_boxes, SERIAL)
    assert learner is not None
    assert layout.order is not None
    fit, correlation = layout.first, training.residuals.linearised.errors.correlation
    if model.partition.n_pieces == 1 and correlation:
        correlation = correlation.take(layout.order)
    else:
        fit = fit.under(learner.learn(fit.solution, adapt=True))
        correlation = learner.learn_closely(fit.solution)
    return fit.under(built_on(fit.problem.errors, correlation)), design.take(layout.order)


def _with_even_noise(fit: BoxFit) -> BoxFit:
    """Weight the places by their neighbours' noise, if that is uneven."""
    errors = fit.problem.errors
    assert errors.correlation is not None
    if errors.correlation.sites:
        return fit
    weights = local_weights(errors.correlation.precision, fit.solution.whitened)
    if weights is None:
        return fit
    precision = errors.correlation.precision.reweighted(weights)
    return fit.under(built_on(errors, replace(errors.correlation, precision=precision)))


def _likelihood_ratio(null: BoxFit, model: Model, training: Training) -> tuple[float, float]:
    """Test the fitted pieces by Bonferroni's bound: one piece can pass a jump off as a field."""
    errors, own = training.residuals.linearised.errors, null.problem.own
    misfit = errors.misfit(model.rss / null.problem.scale**2)
    gain = null.solution.misfit - misfit
    if not errors.has_known_scale:
        gain = (model.nobs - errors.rank) * np.log(null.solution.misfit / max(misfit, 1e-300))
    others = (model.partition.n_pieces - 2) * chance_gain(
        model.nobs, own, null.rows.sizes, effort=CAUTION
    )[-1]
    gain = max(gain - others, 0.0)
    pvalue = max(CAUTION * (null.rows.sizes - 1).sum() * chdtrc(own, gain), 1 / (DRAWS + 1))
    return float(normal_score(np.array(gain), own)), float(pvalue)


def _level_gains(fit: BoxFit, axis: int, rng: np.random.Generator) -> Array:
    """Return the largest gain from a step in the level: in the data, and then in each draw."""
    solution, errors, n = fit.solution, fit.problem.errors, len(fit.labels)
    below = fit.rows.start[axis, fit.rows.ranks[:, axis]].astype(np.int64) * POSITIONS // n
    bins = np.unique(below, return_inverse=True)[1].astype(np.int32)

    def before_each_cut(values: Array) -> Array:
        return np.bincount(bins, values).cumsum()

    gram = errors.gram(PieceRows(np.ones((n, 1)), 1, np.zeros(n), bins, int(bins.max()) + 1))
    covariance = gram.varying[0].cumsum(axis=0).cumsum(axis=1)
    basis = fit.problem.x @ solution.normal.root()
    cross = np.zeros((len(covariance), basis.shape[1]))
    for column, products in enumerate(errors.times(basis).T):
        cross[:, column] = before_each_cut(products)
    covariance -= cross @ cross.T
    noise = solution.whitened / np.sqrt(fit.variance)
    if not errors.has_known_scale and (scores := normal_scores(solution.whitened)):
        noise = np.copysign(scores(solution.whitened), solution.whitened)
    products = errors.whiten_transposed(noise)
    seen = before_each_cut(products) - cross @ (products @ basis)
    free = covariance.diagonal() > 1e-8 * gram.sizes[0]
    covariance = covariance[np.ix_(free, free)]
    drawn = covariance_root(covariance) @ rng.standard_normal((len(covariance), DRAWS))
    return (np.c_[seen[free], drawn] ** 2 / covariance.diagonal()[:, None]).max(axis=0, initial=0)
