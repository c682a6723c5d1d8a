"""The sparse precision and the exact moves, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from segreg.core.boxes import fused, moved, wall_at, with_cut
from segreg.core.ranks import sort_rows
from segreg.covariance.errors import Correlated
from segreg.covariance.places import earlier_neighbours, group_rows, sequence
from segreg.covariance.vecchia import Parameters, make_precision
from segreg.model.losses import SQUARES
from segreg.model.problem import Problem
from segreg.selection.box_fit import BoxFit
from segreg.selection.box_moves import best_split, wall_profile
from tests.helpers import engine_input, field_covariance

N = 60
fields = st.tuples(st.integers(0, 10**6), st.integers(0, 3), st.booleans(), st.integers(1, 4))


def exact(seed, axes, repeats, units):
    """Return a precision that conditions on all earlier places, and the dense correlation."""
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 4, (N, axes)) / 3 if repeats else rng.random((N, axes))
    unit, ranges = rng.integers(0, units, N), rng.uniform(0.1, 1, axes)
    grouping = group_rows(points, unit)
    index = earlier_neighbours(grouping.places, np.arange(len(grouping.places)), ranges, N)
    dense = field_covariance(points, points, ranges, 0.2) * (unit[:, None] == unit)
    return make_precision(grouping, index, Parameters(ranges, 0.2)), dense + 0.2 * np.eye(N)


@given(fields)
def test_with_all_neighbours_the_precision_is_the_inverse(field):
    precision, dense = exact(*field)
    inverse, root = np.linalg.inv(dense), precision.whiten(np.eye(N))
    assert_allclose(root.T @ root, inverse, atol=1e-9)
    assert_allclose(precision.times(np.eye(N)), inverse, atol=1e-9)
    assert_allclose(precision.whiten_transposed(np.eye(N)), root.T, atol=1e-9)
    assert precision.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    rows = np.random.default_rng(0).permutation(N)[:40]
    part = inverse[np.ix_(rows, rows)]
    assert_allclose(
        precision.running(rows, np.eye(40)), np.tril(part) - np.diag(part.diagonal()) / 2, atol=1e-9
    )


def test_cells_lose_little_where_the_nugget_is_large():
    rng, ranges = np.random.default_rng(0), np.array([0.3, 0.3])
    points = rng.random((1500, 2))
    dense, level = (
        field_covariance(points, points, ranges, 0.8) + 0.8 * np.eye(1500),
        np.ones((1500, 1)),
    )

    def information(cells):
        grouping = group_rows(points, np.zeros(1500, int), cells)
        index = earlier_neighbours(grouping.places, np.arange(len(grouping.places)), ranges, 24)
        return make_precision(grouping, index, Parameters(ranges, 0.8)).times(level).sum()

    true = np.linalg.solve(dense, level).sum()
    assert information(np.array([12.0, 12.0])) == pytest.approx(true, rel=0.05)
    assert information(None) > 2 * true  # Which would pay for false pieces.


def test_neighbours_are_the_nearest_earlier_places():
    points, ranges = np.random.default_rng(0).random((500, 2)), np.array([1.0, 3.0])
    places = group_rows(points, np.zeros(500, int)).places
    turn, distance = sequence(places), cdist(places.points / ranges, places.points / ranges)
    distance[turn[:, None] <= turn] = np.inf
    index = earlier_neighbours(places, np.arange(500), ranges, 10)[turn > 10]
    assert (
        turn[index[:, :-1]][index[:, :-1] >= 0]
        < turn[index[:, -1]].repeat((index[:, :-1] >= 0).sum(1))
    ).all()
    assert (index[:, :3] == distance.argsort(axis=1)[turn > 10, :3]).mean() > 0.99


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1))
def test_rows_sort_as_in_numpy(rows):
    assert_array_equal(sort_rows(np.array(rows).T), np.lexsort(np.array(rows).T))


def three_pieces(field):
    (precision, dense), rng = exact(*field), np.random.default_rng(field[0])
    places = [rng.permutation(N), rng.permutation(N) // 2]
    rows, _ = engine_input(places, *rng.standard_normal((2, N)))
    boxes = np.array([[[0, 0], [25, 30]], [[25, 0], [N, 15]], [[25, 15], [N, 30]]])
    errors = Correlated(np.ones(N), precision, None)
    problem = Problem(rows.z[:, :-1].copy(), 2, rows.z[:, -1].copy(), 0.0, SQUARES, errors, 0.0)
    fit = BoxFit.whole(rows, problem).retiled(boxes[:, 0], boxes[:, 1]).rescaled()
    return fit, np.linalg.cholesky(np.linalg.inv(dense)).T


def dense_rss(fit, root, lower, upper):
    inside = ((lower <= fit.rows.ranks[:, None]) & (fit.rows.ranks[:, None] < upper)).all(axis=2)
    design, y = (
        (inside[:, :, None] * fit.rows.z[:, None, :-1]).reshape(N, -1),
        fit.rows.z[:, -1],
    )
    return (
        (root @ (y - design @ np.linalg.lstsq(root @ design, root @ y, rcond=None)[0])) ** 2
    ).sum()


@given(fields)
def test_an_updated_fit_is_the_dense_fit(field):
    fit, root = three_pieces(field)
    corners, wall = (fit.lower, fit.upper), wall_at(fit.lower, fit.upper, 0, 0, 1)
    fewer = fused(*corners, np.array([2, 1]))
    for boxes in (corners, moved(*corners, wall, 33), with_cut(*corners, 0, 1, 12), fewer):
        assert fit.retiled(*boxes).solution.normal.rss == pytest.approx(
            dense_rss(fit, root, *boxes)
        )
    loss = (N - 8) * np.log(dense_rss(fit, root, *fewer) / fit.solution.normal.rss)
    assert fit.fusing_losses(np.array([1]), np.array([2])) == pytest.approx([loss])


@given(fields)
def test_the_scan_finds_the_best_cut_of_one_piece(field):
    fit, root = three_pieces(field)
    fit = fit.retiled(*fused(fit.lower, fit.upper, np.arange(3)))
    cuts = [(0, at) for at in range(6, N - 5)] + [(1, at) for at in range(3, 28)]
    gains = [
        fit.solution.normal.rss - dense_rss(fit, root, *with_cut(fit.lower, fit.upper, 0, *c))
        for c in cuts
    ]
    gain, *cut = best_split(fit, 0, 6)
    assert (gain, tuple(cut)) == (pytest.approx(max(gains)), cuts[np.argmax(gains)])


@given(fields)
def test_a_walls_profile_is_the_dense_sum_of_squares(field):
    fit, root = three_pieces(field)
    wall, z = wall_at(fit.lower, fit.upper, 0, 0, 1), fit.rows.z
    positions, changes = wall_profile(fit, wall, N, 3)
    assert len(positions) > 20
    for position, change in zip(positions, changes, strict=True):
        labels = fit.rows.labels(*moved(fit.lower, fit.upper, wall, position))
        residuals = root @ (z[:, -1] - (z[:, :-1] * fit.solution.coefficients[labels]).sum(axis=1))
        assert residuals @ residuals == pytest.approx(fit.solution.normal.rss + change)
        assert np.bincount(labels).min() >= min(3, fit.nobs.min())


@given(fields, st.integers(0, 1), st.integers(1, 8))
def test_a_wall_is_tried_wherever_its_pieces_keep_enough_rows(field, axis, min_size):
    fit, _ = three_pieces(field)
    wall, allowed = wall_at(fit.lower, fit.upper, 1, axis, axis), set()
    for position in range(wall.lowest, wall.highest + 1):
        labels = fit.rows.labels(*moved(fit.lower, fit.upper, wall, position))
        if (np.bincount(labels, minlength=3) >= np.minimum(min_size, fit.nobs)).all():
            allowed.add(labels.tobytes())
    positions, _ = wall_profile(fit, wall, N, min_size)
    tried = [fit.rows.labels(*moved(fit.lower, fit.upper, wall, at)).tobytes() for at in positions]
    assert sorted(tried) == sorted(allowed)
