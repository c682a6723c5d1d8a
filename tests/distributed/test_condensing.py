import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from segreg.core.moments import Basis
from segreg.core.partition import Partition
from segreg.distributed.condensing import make_plan
from segreg.formula.design import Design


def test_condensed_rows_have_the_moments_of_the_rows_in_every_cell():
    rng = np.random.default_rng(0)
    points = np.array([rng.random(5000), rng.integers(0, 5, 5000)])
    z = rng.standard_normal((5000, 3))
    partition = Partition.from_cuts(2, [(0, 0.4, ~0, 1), (1, 2.5, ~1, ~2)])
    plan = make_plan(partition, points[:, :300], 10**7, 3, 0)
    design, zero = Design(z, points, pd.RangeIndex(5000)), np.zeros(3)
    basis = Basis(zero, np.eye(3), zero, 1.0, False)
    halves = [plan.condense(design.take(r), basis, zero) for r in np.split(np.arange(5000), [2000])]
    both = halves[0] + halves[1]
    places, few, counts = plan.as_rows(both, basis)
    assert 0 < len(halves[0].loose) < 1000
    line = plan.lines[0, 0, plan.shape[0, 0] // 2]
    for piece, limit in ((0, np.inf), (1, np.inf), (2, np.inf), (0, line)):
        real, stand_in = ((partition.locate(p) == piece) & (p[0] < limit) for p in (points, places))
        assert_allclose(few[stand_in].T @ few[stand_in], z[real].T @ z[real], atol=1e-8)
        assert counts[stand_in].sum() == real.sum()

    def moved(position):
        return Partition.from_cuts(2, [(0, position, ~0, ~1)])

    near = (0.4 + plan.core[0, 0, 1]) / 2
    sums, below = both.totals.regrouped(moved(near), both.loose).sums, z[points[0] < near]
    assert sums.nobs.tolist() == [len(below), 5000 - len(below)]
    assert_allclose(sums.factor[0].T @ sums.factor[0], below.T @ below)
    assert both.totals.regrouped(moved(0.2), both.loose) is None
