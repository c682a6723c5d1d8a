import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from segreg.core.boxes import wall_at
from segreg.core.partition import Partition
from segreg.search.refine.fuse import polish
from segreg.search.refine.slide import EVERY_ROW, Slider, slide, turn_junctions
from segreg.search.refine.tiling import tally
from tests.helpers import box_price, engine_input, tiling_price

PINWHEEL = np.array(
    [
        [[0, 0], [14, 6]],
        [[14, 0], [20, 14]],
        [[6, 14], [20, 20]],
        [[0, 6], [6, 20]],
        [[6, 6], [14, 14]],
    ]
)


def lattice(boxes, min_size=4):
    """A 20 by 20 lattice with another constant in each box, and almost no noise."""
    rng, points, y = np.random.default_rng(0), np.indices((20, 20)).reshape(2, -1), np.zeros(400)
    for number, (lower, upper) in enumerate(np.array(boxes)):
        y[((lower <= points.T) & (upper > points.T)).all(axis=1)] = 3 * number
    noise = rng.normal(0, 0.01, 400)
    return engine_input(points, rng.standard_normal(400), y + noise, min_size, 1e-3)


def tiled(rows, cost, boxes):
    return tally(rows, *np.array(boxes).transpose(1, 0, 2), cost)


@given(st.integers(0, 10**6), st.integers(5, 25))
def test_a_line_is_priced_as_by_refitting(seed, start):
    rng = np.random.default_rng(seed)
    points = np.array([np.arange(200) % 30, rng.permutation(200) % 4])
    rows, cost = engine_input(points, *rng.standard_normal((2, 200)), min_size=8)

    def boxes(at):
        return np.array([[[0, 0], [at, 4]], [[at, 0], [30, 2]], [[at, 2], [30, 4]]])

    penalised_rss = {
        at: sum(box_price(rows, cost, *box) for box in boxes(at)) for at in range(1, 30)
    }
    tiling = tiled(rows, cost, boxes(start))
    line = Slider(rows, tiling, cost, wall_at(tiling.lower, tiling.upper, 0, 0, 1))
    best = min(penalised_rss, key=penalised_rss.get)
    line.move(best)
    assert tiling.total(cost) == pytest.approx(penalised_rss[best])
    assert_allclose(tiling.moments, tiled(rows, cost, boxes(best)).moments, atol=1e-9)
    # A wall may also sweep a piece away, which is the only way to beat the best inner position.
    assert (
        Slider(rows, tiling, cost, wall_at(tiling.lower, tiling.upper, 0, 0, 1)).cheapest(
            EVERY_ROW
        )[0]
        <= penalised_rss[best] + 1e-9
    )


def test_sliding_finds_the_edge():
    truth = [[[0, 0], [13, 20]], [[13, 0], [20, 20]]]
    rows, cost = lattice(truth)
    found = slide(rows, tiled(rows, cost, [[[0, 0], [3, 20]], [[3, 0], [20, 20]]]), cost)
    assert found.key() == tiled(rows, cost, truth).key()


def test_a_sliver_that_blocks_a_wall_is_dropped():
    truth = [[[0, 0], [10, 20]], [[10, 0], [20, 20]]]
    rows, cost = lattice(truth, min_size=40)
    start = tiled(rows, cost, [[[0, 0], [9, 20]], [[9, 0], [11, 20]], [[11, 0], [20, 20]]])
    assert polish(rows, start, cost, set()).key() == tiled(rows, cost, truth).key()


def test_fusing_across_branches_makes_a_pinwheel():
    rows, cost = lattice(PINWHEEL)
    start = tiled(rows, cost, [*PINWHEEL[1:], [[0, 0], [6, 6]], [[6, 0], [14, 6]]])
    found = polish(rows, start, cost, set(), pinwheels=True)
    assert found.key() == tiled(rows, cost, PINWHEEL).key()
    assert found.total(cost) == pytest.approx(tiling_price(rows, cost, found))


def test_a_straight_wall_can_break_at_a_junction():
    def quarters(low, high):
        return [
            [[0, 0], [low, 10]],
            [[low, 0], [20, 10]],
            [[0, 10], [high, 20]],
            [[high, 10], [20, 20]],
        ]

    rows, cost = lattice(quarters(8, 12))
    found = turn_junctions(rows, tiled(rows, cost, quarters(10, 10)), cost)
    assert found.key() == tiled(rows, cost, quarters(8, 12)).key()


def test_a_tree_can_hold_a_pinwheel():
    partition = Partition.from_boxes(PINWHEEL[:, 0], PINWHEEL[:, 1])
    points = np.indices((20, 20)).reshape(2, -1).astype(float)
    lower, upper = (corner[partition.locate(points)] for corner in partition.bounds)
    assert ((lower <= points.T) & (upper > points.T)).all()
    assert (partition.n_pieces, len(partition.axis), len(partition.cuts)) == (5, 5, 4)
    assert sorted((upper.clip(0, 20) - lower.clip(0, 20)).prod(axis=1))[0] == 64
