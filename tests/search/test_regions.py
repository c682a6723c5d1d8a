"""Regions that are worked on together get what each would get alone."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from segreg.datasets import make_piecewise
from segreg.search.cost import Settings
from segreg.search.refine import grids as grids_module
from segreg.search.refine.fuse import wald
from segreg.search.refine.grids import candidate_grids, grid_shape, intervals
from segreg.search.refine.refiner import Refiner
from segreg.search.refine.retile import OptimalTilings
from segreg.search.refine.tiling import Regions, tally
from tests.helpers import engine_input, moments_of, tiling_price
from tests.search.test_sliding import PINWHEEL, lattice

seeds = st.integers(0, 10**6)


def some_regions(seed, axes):
    """Return rows, a cost, and the whole space with its halves and their halves."""
    data, _ = make_piecewise(600, n_pieces=9, n_coords=axes, n_regressors=1, seed=seed)
    rows, cost = engine_input(data.filter(like="s").T.round(2), data["x1"], data["y"])
    found = (
        Refiner(rows, Settings(min_size=10, unordered=np.zeros(axes, bool), penalty=0.3))
        .run()
        .under(cost)
    )
    level, tilings = Regions.of([found]), [found]
    for _ in range(2):
        if (level.sizes > 1).any():
            level = level.take(level.sizes > 1).halves()
            tilings += [level[k] for k in np.flatnonzero(level.are_boxes())]
    return rows, cost, Regions.of(tilings)


def grids_over(rows, regions):
    members = list(map(rows.within, regions.lower, regions.upper))
    return candidate_grids(rows, members, regions, [300] * len(regions))


@given(seeds, st.integers(1, 4))
def test_cells_hold_the_moments_of_their_rows(seed, axes):
    rows, _, regions = some_regions(seed, axes)
    grids = grids_over(rows, regions)
    sums, rng = grids.cell_moments(rows), np.random.default_rng(seed)
    for grid, shape in enumerate(grids.shape):
        cell, depth = rng.integers(shape), grids.depth[grid]
        low, high = (grids.lines[grids.first_line[grid] + cell + side] for side in (0, 1))
        ranks = rows.ranks[:, grids.axes[grid]]
        at = np.ravel_multi_index(cell[:depth] + 1, shape[:depth] + 1, order="F")
        expected = moments_of(rows.z[((low <= ranks) & (ranks < high)).all(axis=1)])
        assert_allclose(sums[grids.first_crossing[grid] + at], expected, atol=1e-9)


@given(seeds, st.integers(1, 4), st.booleans())
def test_grids_are_solved_together_as_they_are_alone(seed, axes, limited):
    rows, cost, regions = some_regions(seed, axes)

    def solved(regions):
        grids = grids_over(rows, regions)
        limits = (regions.sizes % 3 + 2)[grids.region] if limited else None
        found = OptimalTilings(rows, grids, cost, limits=limits)
        entries = found.counted() if limited else [(grid, 0) for grid in range(len(grids))]
        return [found.tiling(*entry) for entry in entries]

    together = solved(regions)
    alone = [tiling for k in range(len(regions)) for tiling in solved(Regions.of([regions[k]]))]
    assert [tiling.key() for tiling in together] == [tiling.key() for tiling in alone]
    assert together[-1].total(cost) == pytest.approx(tiling_price(rows, cost, together[-1]))


def test_the_size_of_a_part_changes_no_piece(monkeypatch):
    whole = some_regions(0, 3)[2].identities()
    monkeypatch.setattr(grids_module, "PART", 500)
    assert some_regions(0, 3)[2].identities() == whole


@given(seeds)
def test_groups_are_tested_together_as_they_are_alone(seed):
    _, cost, regions = some_regions(seed, 2)
    for k, together in enumerate(wald(regions, cost)):
        assert wald(Regions.of([regions[k]]), cost)[0] == pytest.approx(together, abs=1e-6)


def test_a_pinwheel_less_one_piece_is_no_box():
    rows, cost = lattice(PINWHEEL)
    whole = Regions.of([tally(rows, PINWHEEL[:, 0], PINWHEEL[:, 1], cost)])
    assert whole.are_boxes().tolist() == [True]
    halves = whole.halves()
    assert dict(zip(halves.sizes, halves.are_boxes(), strict=True)) == {1: True, 4: False}


@given(st.lists(st.integers(2, 90), min_size=2, max_size=4), st.integers(81, 60_000))
def test_a_grid_grows_evenly_up_to_its_budget(possible, budget):
    shape = [1] * len(possible)
    while open_axes := [axis for axis, most in enumerate(possible) if shape[axis] < most]:
        grown, axis = list(shape), min(open_axes, key=shape.__getitem__)
        grown[axis] += 1
        if math.prod(map(intervals, grown)) * max(1, grown[axis] / 60) > budget:
            break
        shape = grown
    assert grid_shape((1,) * len(possible), tuple(possible), budget) == shape
