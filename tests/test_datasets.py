import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from segreg import SegregError, datasets


def test_real_data():
    boston, storms = datasets.load_boston(), datasets.load_storms()
    assert boston["medv"].mean() == pytest.approx(22.53281)  # R: mean(MASS::Boston$medv)
    assert "fold" not in boston
    assert datasets.load_nile()["flow"].sum() == 91935  # R: sum(Nile)
    assert storms["time"].dt.year.min() == 1975


@pytest.mark.parametrize("layout", ["random", "checkerboard", "pinwheel", "grid"])
def test_the_truth_describes_the_data(layout):
    data, truth = datasets.make_piecewise(5000, layout=layout, sigma=2, seed=3)
    own = truth.rectangles.loc[truth.labels].reset_index(drop=True)
    for axis in ("s1", "s2"):
        assert data[axis].between(own[f"{axis}_lower"], own[f"{axis}_upper"]).all()
    x = data.assign(Intercept=1.0)[truth.params.columns].to_numpy()
    assert_allclose((x * truth.params.loc[truth.labels]).sum(axis=1), truth.mean)
    assert np.std(data["y"] - truth.mean) == pytest.approx(2, rel=0.05)
    assert truth.labels.nunique() == truth.n_pieces == (5 if layout == "pinwheel" else 16)
    assert truth.rectangles.equals(datasets.make_piecewise(9, layout=layout, seed=3)[1].rectangles)


@pytest.mark.parametrize(
    "options",
    [
        {"layout": "hex"},
        {"n": 0},
        {"sigma": -1},
        {"noise_range": 0},
        {"nugget": 2},
        {"layout": "grid", "n_pieces": 5},
        {"layout": "pinwheel", "n_coords": 1},
    ],
)
def test_bad_options(options):
    with pytest.raises(SegregError):
        datasets.make_piecewise(**options)


@pytest.mark.parametrize("axes", [1, 2])
def test_the_noise_can_be_a_field(axes):
    data, truth = datasets.make_piecewise(
        3000, n_coords=axes, noise_range=0.02, nugget=0.2, sigma=2, seed=4
    )
    distance, steps = (
        pdist(data.filter(like="s")),
        pdist((data[["y"]].T - truth.mean).T, "sqeuclidean"),
    )
    for near in (distance < 0.005, (distance > 0.015) & (distance < 0.025)):
        expected = 8 * (1 - 0.8 * np.exp(-distance[near] / 0.02)).mean()
        assert steps[near].mean() == pytest.approx(expected, rel=0.2)
