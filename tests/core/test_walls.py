import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from segreg.core.boxes import moved, walls_on
from segreg.core.partition import Partition, remove_sparse
from segreg.datasets import make_piecewise

layouts = st.one_of(
    st.fixed_dictionaries({"n_pieces": st.integers(2, 12), "n_coords": st.integers(1, 3)}),
    st.fixed_dictionaries({"layout": st.sampled_from(["pinwheel", "checkerboard"])}),
)


def drawn(seed, layout, n=1):
    data, truth = make_piecewise(n, seed=seed, **layout)
    corners = (truth.rectangles.filter(like=side).to_numpy() for side in ("_lower", "_upper"))
    return Partition.from_boxes(*(c.clip(0, 1) for c in corners)), data.filter(
        like="s"
    ).to_numpy().T


def is_tiling(lower, upper, shape):
    cover = np.zeros(shape, int)
    for low, high in zip(lower, upper, strict=True):
        cover[tuple(map(slice, low, high))] += 1
    return (cover == 1).all()


@given(st.integers(0, 10**6), layouts)
def test_a_wall_is_the_fewest_pieces_that_can_move_together(seed, layout):
    partition, _ = drawn(seed, layout)
    faces = [np.unique(both) for both in np.vstack(partition.bounds).T]
    lower, upper = (2 * corner for corner in partition.in_ranks(faces))
    for axis in range(partition.axes):
        for wall in walls_on(lower, upper, axis):
            for target in (wall.lowest, wall.position + 1, wall.highest):
                assert is_tiling(*moved(lower, upper, wall, target), upper.max(axis=0))
            for spare in range(len(wall.pieces)):
                fewer = wall._replace(pieces=np.delete(wall.pieces, spare))
                assert not is_tiling(*moved(lower, upper, fewer, wall.position + 1), upper.max(0))


@given(st.integers(0, 10**6), layouts, st.integers(1, 60))
def test_no_sparse_piece_is_left(seed, layout, needed):
    partition, points = drawn(seed, layout, 2100)
    found = remove_sparse(partition, points[:, 100:], points[:, :100], needed)
    assert np.bincount(found.locate(points[:, :100]), minlength=found.n_pieces).min() >= needed
