from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from segreg.search.cost import Settings
from segreg.search.refine.counts import refine
from segreg.search.refine.refiner import Refiner
from segreg.search.refine.retile import retile, retile_by_count
from tests.helpers import box_price, engine_input, tiling_price

limits = st.none() | st.integers(1, 5)


def every_recursive_partition(shape):
    """List them all, each as a set of boxes."""

    @cache
    def of(lower, upper):
        found = {frozenset([(lower, upper)])}
        for axis in range(len(shape)):
            for line in range(lower[axis] + 1, upper[axis]):
                top, bottom = ((*end[:axis], line, *end[axis + 1 :]) for end in (upper, lower))
                found |= {a | b for a in of(lower, top) for b in of(bottom, upper)}
        return found

    return of((0,) * len(shape), shape)


def noisy_cells(seed, shape, n):
    rng = np.random.default_rng(seed)
    cells = np.array(np.unravel_index(np.arange(n) % np.prod(shape), shape))
    x = rng.standard_normal(n)
    return cells, x, x * rng.standard_normal(shape)[tuple(cells)] + rng.standard_normal(n)


@given(
    st.integers(0, 10**6),
    st.sampled_from([(8,), (3, 3), (2, 4), (2, 2, 2), (1, 5), (3, 1, 2)]),
    st.integers(3, 25),
    limits,
)
def test_retiling_finds_the_cheapest_of_all_partitions(seed, shape, min_size, limit):
    rows, cost = engine_input(*noisy_cells(seed, shape, 80), min_size, penalty=0.2)
    found = retile_by_count(rows, cost, limit)[-1] if limit else retile(rows, cost)
    prss = cache(lambda box: box_price(rows, cost, *map(np.array, box)))
    allowed = [p for p in every_recursive_partition(shape) if sum(map(prss, p)) < np.inf]
    if limit:
        assert found.size == min(limit, max(map(len, allowed)))
        allowed = [p for p in allowed if len(p) == found.size]
    assert tiling_price(rows, cost, found) == pytest.approx(min(sum(map(prss, p)) for p in allowed))
    assert found.total(cost) == pytest.approx(tiling_price(rows, cost, found))


@given(st.integers(0, 10**6), st.integers(3, 20), limits)
def test_one_coordinate_gives_the_true_optimum(seed, min_size, limit):
    rows, _ = engine_input(*noisy_cells(seed, (10,), 90))
    # With no penalty there are no tests after the search, so this is the search alone.
    found, refiner = refine(
        rows, Settings(max_pieces=limit, min_size=min_size, penalty=0.0, sigma=1.0)
    )
    cost = refiner.cost
    prss = cache(lambda a, b: box_price(rows, cost, np.array([a]), np.array([b])))
    best = min(
        sum(prss(*ends) for ends in pairwise((0, *cuts, 10)))
        for count in range(limit or 10)
        for cuts in combinations(range(1, 10), count)
    )
    assert tiling_price(rows, cost, found) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(4))
def test_the_default_in_one_coordinate_is_optimal_for_its_cost(seed):
    rng = np.random.default_rng(seed)
    s, x = np.arange(150), rng.standard_normal(150)
    y = rng.normal(0, 2, 5)[s // 30] + x + rng.standard_normal(150)
    rows, _ = engine_input([s], x, y)
    refiner = Refiner(rows, Settings(min_size=8, unordered=np.zeros(1, bool)))
    found, cost, best = refiner.run(), refiner.cost, [0.0]
    for end in range(1, 151):
        best.append(min(best[a] + box_price(rows, cost, a, end) for a in range(end)))
    assert tiling_price(rows, cost, found) == pytest.approx(best[-1])
