import numpy as np
from numpy.testing import assert_allclose

from segreg.distributed.condensing import make_plan
from segreg.geometry.partition import Partition


def test_condensed_rows_have_the_moments_of_the_rows_in_every_cell():
    rng = np.random.default_rng(0)
    points = np.array([rng.random(5000), rng.integers(0, 5, 5000)])
    z = rng.standard_normal((5000, 3))
    partition = Partition.from_cuts(2, [(0, 0.4, ~0, 1), (1, 2.5, ~1, ~2)])
    plan = make_plan(partition, points[:, :300], 10**7, 3, 0)
    halves = [plan.condense(points[:, part], z[part]) for part in (slice(2000), slice(2000, None))]
    places, few, counts = plan.as_rows(halves[0] + halves[1])
    assert 0 < len(halves[0].z) < 1000
    line = plan.lines[0, 0, plan.shape[0, 0] // 2]
    for piece, limit in ((0, np.inf), (1, np.inf), (2, np.inf), (0, line)):
        real, stand_in = ((partition.locate(p) == piece) & (p[0] < limit) for p in (points, places))
        assert_allclose(few[stand_in].T @ few[stand_in], z[real].T @ z[real], atol=1e-8)
        assert counts[stand_in].sum() == real.sum()
