"""One piece against several, when errors are correlated.

Slopes get the wild bootstrap, on whitened rows. Those barely show a jump in level, so the level is
scanned along each coordinate, against Gaussian draws.
"""

import numpy as np
from scipy.special import chdtrc

from segreg.estimate.correlated.estimator import Correlated
from segreg.estimate.correlated.state import State
from segreg.estimate.field.precision import label_rows
from segreg.estimate.field.unevenness import local_weights, normal_scores
from segreg.formula.design import Design
from segreg.inference.model import Model
from segreg.inference.structure.bootstrap import DRAWS, StructureTest, normal_score, structure_test
from segreg.inference.training import Training
from segreg.linalg.qr import covariance_root
from segreg.runtime.jit import Array
from segreg.runtime.workers import SERIAL
from segreg.search.cost import chance_gain
from segreg.search.finding import Search

POSITIONS = 500  # On each axis.
CAUTION = 5  # The likelihood ratio must add little to the other tests' false alarms.


def correlated_structure_test(model: Model, training: Training) -> StructureTest:
    """Test with the correlation that is learned under one piece."""
    design, seed, null = training.whole, model.call.seed, training.residuals.whitener
    if null is None or model.partition.n_pieces > 1 or model.encoder.unordered.any():
        null = Correlated(design, model.encoder, Search(), seed, SERIAL).one_piece()
    state = null.state
    tests = []
    level_varies = model.own_intercept if model.fits.shared else model.has_constant
    if state.own > level_varies:
        table = state.precision.whiten(np.c_[state.rows.z[:, : state.own], state.residuals])
        wild = structure_test(Design(table, design.coordinates[:, null.order], design.index), seed)
        tests.append((wild.statistic, wild.pvalue))
    if level_varies and not state.is_exact:
        if (weights := local_weights(state)) is not None:
            state = state.under(state.precision.reweighted(weights))
        level, rng = design.root_weights()[null.order], np.random.default_rng([seed, 1])
        for axis in np.flatnonzero(state.rows.sizes > 1):
            gains = _level_gains(state, level, int(axis), rng)
            tests.append((float(normal_score(gains[0], 1)), float(np.mean(gains >= gains[0]))))
    statistic, pvalue = min(tests, key=lambda test: (test[1], -test[0]), default=(0.0, 1.0))
    # Sidak's correction for taking the least of several p-values.
    pvalue = 1 - (1 - pvalue) ** max(len(tests), 1)
    found = training.residuals.whitener
    if found and found.state.size > 1 and not model.encoder.unordered.any():
        statistic, pvalue = min(
            (statistic, pvalue),
            _likelihood_ratio(null.state, found.state),
            key=lambda test: test[1],
        )
    return StructureTest(statistic, pvalue, DRAWS, len(design))


def _likelihood_ratio(null: State, found: State) -> tuple[float, float]:
    """Test the fitted pieces by Bonferroni's bound: one piece can pass a jump off as a field."""
    rows, axes = len(null.rows.z), null.lower.shape[1]
    gain = null.deviance + null.precision.log_determinant
    gain -= found.deviance + found.precision.log_determinant
    gain = max(gain - (found.size - 2) * chance_gain(rows, null.own, axes, CAUTION)[-1], 0.0)
    pvalue = max(CAUTION * rows * axes * chdtrc(null.own, gain), 1 / (DRAWS + 1))
    return float(normal_score(np.array(gain), null.own)), float(pvalue)


def _level_gains(state: State, level: Array, axis: int, rng: np.random.Generator) -> Array:
    """Return the largest gain from a step in the level: in the data, and then in each draw."""
    precision, x, ranks = state.precision, state.rows.z[:, :-1], state.rows.ranks[:, axis]
    below = state.rows.start[axis, ranks].astype(np.int64) * POSITIONS // len(x)
    bins = np.unique(below, return_inverse=True)[1].astype(np.int32)
    size = int(bins.max()) + 1

    def before_each_cut(values: Array) -> Array:
        return np.column_stack([np.bincount(bins, level * v).cumsum() for v in values.T])

    rows = label_rows(precision.grouping, np.column_stack([level, level]), bins, size)
    covariance = precision.gram(rows)[1:, 1:].cumsum(axis=0).cumsum(axis=1)
    cross, inverse, whole = (
        before_each_cut(precision.times(x)),
        state.fit.inverse[0, :, 0],
        covariance.diagonal().copy(),
    )
    covariance -= cross @ inverse @ cross.T
    scores = normal_scores(state.whitened)
    noise = state.whitened / np.sqrt(state.variance)
    if scores is not None:
        noise = np.copysign(scores(state.whitened), state.whitened)
    products = precision.whiten_transposed(noise[:, None])
    seen = before_each_cut(products) - cross @ inverse @ (x.T @ products)
    free = covariance.diagonal() > 1e-8 * whole
    covariance = covariance[np.ix_(free, free)]
    drawn = covariance_root(covariance) @ rng.standard_normal((len(covariance), DRAWS))
    return (np.c_[seen[free], drawn] ** 2 / covariance.diagonal()[:, None]).max(axis=0, initial=0)
