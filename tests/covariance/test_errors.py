"""Each kind of errors, and the solver from cross products, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from segreg.core.gram import GramFit, PieceRows
from segreg.covariance.errors import Correlated, Independent
from segreg.covariance.fixed_effects import Profiled
from segreg.covariance.levels import Levels
from segreg.covariance.places import earlier_neighbours, group_rows
from segreg.covariance.vecchia import Parameters, make_precision
from tests.helpers import field_covariance

N = 50
kinds = st.tuples(
    st.integers(0, 10**6), st.sampled_from([None, "within", "across", "repeats"]), st.integers(0, 3)
)


def errors_and_matrix(seed, field, factors):
    """Return errors with unequal weights, their Q, and the effects' whitened dummies."""
    rng = np.random.default_rng(seed)
    weights, codes = rng.uniform(0.2, 5, N), rng.integers(0, [[7], [4], [3]], (3, N))
    errors, covariance = Independent(weights), np.eye(N)
    if field:
        points = rng.integers(0, 6, (N, 1)) / 5 if field == "repeats" else rng.random((N, 2))
        units, ranges = codes[0] * (field == "within"), np.full(points.shape[1], 0.4)
        grouping, parameters = group_rows(points, units), Parameters(ranges, 0.2)
        index = earlier_neighbours(grouping.places, np.arange(len(grouping.places)), ranges, N)
        errors = Correlated(weights, make_precision(grouping, index, parameters), parameters)
        covariance = field_covariance(points, points, ranges, 0.2) * (units[:, None] == units)
        covariance += 0.2 * np.eye(N)
    q = np.linalg.inv(covariance) * np.sqrt(np.outer(weights, weights))
    if not factors:
        return errors, q, np.zeros((N, 0))
    start = np.array([0, 8, 12, 15])[: factors + 1]  # The eighth level has no row.
    levels = Levels((codes[:factors] + start[:-1, None]).astype(np.int32), start)
    dummies = levels.matrix.toarray()
    q = q - q @ dummies @ np.linalg.pinv(dummies.T @ q @ dummies, 1e-10) @ dummies.T @ q
    return Profiled(errors, levels), q, errors.whiten(dummies)


@given(kinds)
def test_errors_are_their_dense_matrix(kind):
    errors, q, dummies = errors_and_matrix(*kind)
    root = errors.whiten(np.eye(N))
    assert_allclose(root.T @ root, q, atol=1e-8)
    assert_allclose(errors.times(np.eye(N)), q, atol=1e-8)
    assert_allclose(errors.whiten_transposed(np.eye(N)), root.T, atol=1e-8)
    rows = np.random.default_rng(0).permutation(N)[:35]
    part = q[np.ix_(rows, rows)]
    half = np.tril(part) - np.diag(part.diagonal()) / 2
    assert_allclose(errors.running(rows, np.eye(35)), half, atol=1e-8)
    hat = dummies @ np.linalg.pinv(dummies, 1e-8)
    assert_allclose(errors.effects_leverage(), hat.diagonal(), atol=1e-8)
    assert errors.rank == pytest.approx(hat.trace())
    order = np.random.default_rng(1).permutation(N)
    assert_allclose(errors.take(order).times(np.eye(N)), q[np.ix_(order, order)], atol=1e-8)


@given(kinds, st.integers(0, 2))
def test_the_solver_is_least_squares_whatever_is_aliased(kind, shared):
    (errors, _, _), rng = errors_and_matrix(*kind), np.random.default_rng(kind[0])
    labels = np.arange(N, dtype=np.int32) % 3
    x = np.c_[np.ones(N), rng.standard_normal((N, 1 + shared))]
    x[labels == 1, 1] = 2.0
    rows = PieceRows(x, 2, rng.standard_normal(N), labels, 3)
    whitened = errors.whiten(rows.joint().toarray())
    design, y = whitened[:, :-1], whitened[:, -1]
    theta, _, rank, _ = np.linalg.lstsq(design, y, rcond=1e-8)
    fit = GramFit(errors.gram(rows))
    assert (fit.rank, fit.rss) == (rank, pytest.approx(((y - design @ theta) ** 2).sum()))
    fitted = errors.whiten((x * fit.coefficients[labels]).sum(axis=1))
    assert_allclose(fitted, design @ theta, atol=1e-7)
    assert_allclose((design @ fit.root()).T @ (design @ fit.root()), np.eye(rank), atol=1e-7)
    assert fit.null_space().shape == (design.shape[1], design.shape[1] - rank)
    assert_allclose(design @ fit.null_space(), 0, atol=1e-7)
    ((_, blocks),) = errors.whitened_blocks(rows.joint(), np.eye(whitened.shape[1]))
    assert_allclose(blocks, whitened, atol=1e-8)
