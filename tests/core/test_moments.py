import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from segreg.core import moments, qr
from segreg.core.moments import find_basis
from segreg.core.ranks import dense_ranks, group, midway
from tests.helpers import engine_input, moments_of, rss_and_rank

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 30), st.integers(2, 18), st.booleans())
def test_elimination_is_least_squares_at_any_rank(seed, n, columns, dependent):
    z = np.random.default_rng(seed).integers(-3, 4, (n, columns)).astype(float)
    if dependent and columns > 2:
        z[:, 1] = 2 * z[:, 0]
    expected, rank = rss_and_rank(z)
    found = [np.concatenate(moments.least_squares(moments_of(z)[None]))]
    for lanes in (1, 8, 64):
        batch = moments.new_batch(columns, lanes)
        batch[: moments.width(columns)] = moments_of(z)[:, None]
        moments.eliminate(batch, lanes, np.zeros(columns))
        found += list(batch[-2:].T)
    assert_allclose(found, [[expected, rank]] * len(found), atol=1e-7)


@pytest.mark.parametrize("columns", [1, 4, 7, 14, 15, 30])
def test_cell_moments_sum_outer_products(columns):
    rng = np.random.default_rng(0)
    z, cells = rng.standard_normal((50, columns)), rng.integers(0, 3, 50, np.int32)
    z[z < -0.5] = 0.0
    sums = moments.cell_moments(z, cells, 3)
    assert_allclose(sums, [moments_of(z[cells == cell]) for cell in range(3)])
    assert_allclose(moments.unpack(sums[1]), z[cells == 1].T @ z[cells == 1])


@given(seeds, st.integers(1, 700), st.sampled_from([2, 7, qr.NARROW + 1]), st.booleans())
def test_factor_reproduces_the_cross_products(seed, n, columns, weighted):
    rng = np.random.default_rng(seed)
    table, shift = rng.standard_normal((n, columns)), rng.standard_normal(columns)
    weights = rng.random(n) if weighted else np.ones(n)
    rows = np.arange(n, dtype=np.int32)
    factor, total = qr.factor_some(table, rows, shift, weights if weighted else None)
    assert_allclose(factor.T @ factor, (table - shift).T * weights @ (table - shift), atol=1e-9)
    assert_allclose(total, weights @ (table - shift), atol=1e-9)
    assert_array_equal(factor, np.triu(factor))


@given(seeds, st.sampled_from(["intercept", "dummies", "none", "powers"]))
def test_basis_keeps_the_residuals_of_any_rows(seed, kind):
    rng = np.random.default_rng(seed)
    x, y, dummy = rng.standard_normal(60), rng.standard_normal(60), np.arange(60) % 2
    columns = {
        "intercept": [np.ones(60), x, 2 * x],
        "dummies": [dummy, 1 - dummy, x],
        "none": [x + 3],
        "powers": [np.ones(60), x + 30, (x + 30) ** 2],
    }
    table = np.column_stack([*columns[kind], y + 5])
    basis = find_basis(table, None)
    found = rss_and_rank(basis.apply(table, None)[:25])[0] * basis.scale**2
    assert_allclose(found, rss_and_rank(table[:25])[0], rtol=1e-7)


@given(st.lists(st.integers(0, 6), min_size=1))
def test_ranks_and_groups_match_numpy(keys):
    ranks, values = dense_ranks(np.array([keys], float))
    assert_array_equal(values[0], np.unique(keys))
    assert_array_equal(values[0][ranks[0]], keys)
    order, start = group(np.array(keys), 7)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    assert_array_equal(np.diff(start), np.bincount(keys, minlength=7))


@pytest.mark.parametrize("repeats", [0, 1, 500])
def test_as_many_keys_as_rows_need_not_be_distinct(repeats):
    keys = np.random.default_rng(0).permutation(2000)
    keys[:repeats] = keys[-1]
    order, start = group(keys, 2000)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    assert_array_equal(np.diff(start), np.bincount(keys, minlength=2000))


@pytest.mark.parametrize("n", [30_000, 250_000])
@pytest.mark.parametrize("kind", ["uniform", "tied", "skewed", "one wild", "vast"])
def test_many_values_are_ranked_as_by_numpy(n, kind):
    x = np.random.default_rng(0).random(n)
    x = {"tied": x.round(2), "skewed": x**40, "vast": (x - 0.5) * 1e308 * 3}.get(kind, x)
    x[0] = 1e200 if kind == "one wild" else x[0]
    (ranks,), (values,) = dense_ranks(x[None])
    assert_array_equal(values, np.unique(x))
    assert_array_equal(values[ranks], x)


def test_a_wide_factor_keeps_its_residuals_and_rank():
    rng = np.random.default_rng(0)
    dummies = np.eye(90)[rng.integers(90, size=900)][:, 1:]
    table = np.column_stack([np.ones(900), dummies, rng.standard_normal((900, 2))])
    basis = find_basis(table, None)
    rss, rank = moments.least_squares(moments_of(basis.apply(table, None)[:150])[None])
    assert_allclose([rss[0] * basis.scale**2, rank[0]], rss_and_rank(table[:150]))


def test_a_cut_parts_adjacent_floats():
    below = np.array([1.0, 1e308, -5e-324])
    above = np.nextafter(below, np.inf)
    assert ((below < midway(below, above)) & (midway(below, above) <= above)).all()


def test_rows_of_a_box():
    rng = np.random.default_rng(1)
    rows, _ = engine_input(rng.integers(0, 9, (2, 300)), *rng.standard_normal((2, 300)))
    inside = rows.within(np.array([2, 1]), np.array([7, 4]))
    a, b = rows.ranks.T
    assert sorted(inside) == list(np.flatnonzero((a >= 2) & (a < 7) & (b >= 1) & (b < 4)))
