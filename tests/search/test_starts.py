import numpy as np
import pytest
from numpy.testing import assert_allclose

from segreg.core.partition import Partition
from segreg.datasets import make_piecewise
from segreg.search.cost import Settings
from segreg.search.finding import find_partition
from tests.helpers import fit_plain, same_groups


def test_least_squares_pieces_are_independent(data):
    result = fit_plain("y ~ x | seg(s)", data)
    covariance = result._model.fits.covariance()
    assert_allclose(covariance[1, :, 1], result.pieces[1].ols.cov_params())
    assert not covariance[0, :, 1].any()


def arrays(data):
    table = np.column_stack([np.ones(len(data)), data.filter(like="x"), data["y"]])
    coordinates = data.filter(like="s").to_numpy().T
    return table, None, coordinates, Settings(unordered=np.zeros(len(coordinates), bool))


@pytest.mark.parametrize(
    "cuts",
    [[], [(1, 0.9, ~0, ~1)], [(0, 7.0, ~0, ~1)], [(0, 1e-3, ~0, 1), (1, 1e-3, ~1, ~2)]],
    ids=["one piece", "wrong", "outside the data", "pieces without rows"],
)
def test_the_search_recovers_from_any_start(cuts):
    data, truth = make_piecewise(2000, n_pieces=5, sigma=0.1)
    found, _ = find_partition(*arrays(data), start=Partition.from_cuts(2, cuts))
    assert same_groups(found.locate(arrays(data)[2]), truth.labels)


def test_a_start_shows_the_search_what_it_would_miss():
    data, _ = make_piecewise(40_000, n_pieces=1, n_regressors=0)
    island = data["s1"].between(0.52, 0.55) & data["s2"].between(0.71, 0.74)
    data["y"] += 2 * island
    cuts = [(0, 0.52, ~0, 1), (0, 0.55, 2, ~1), (1, 0.71, ~2, 3), (1, 0.74, ~3, ~4)]
    found = (
        find_partition(*arrays(data), start=s)[0] for s in (None, Partition.from_cuts(2, cuts))
    )
    assert [partition.n_pieces for partition in found] == [1, 5]


def test_the_seed_draws_the_sample_of_a_large_search(monkeypatch):
    monkeypatch.setattr("segreg.search.tuning.SAMPLE_ABOVE", 900)
    monkeypatch.setattr("segreg.search.tuning.SAMPLE_ROWS", 300)
    data, truth = make_piecewise(3000, n_pieces=30, sigma=2)
    one, again, other = (
        fit_plain(truth.formula, data, seed=s, penalty=0.5).rectangles for s in (1, 1, 2)
    )
    assert one.equals(again)
    assert not one.equals(other)


def test_a_thin_strip_that_the_sample_is_not_searched_for_is_found_in_all_rows():
    data, truth = make_piecewise(70_000, n_pieces=1, n_regressors=1, seed=0)
    strip = np.abs(data["s1"] - 0.43) < 0.002
    data["y"] += strip
    result = fit_plain(truth.formula, data)
    assert result.n_pieces == 3
    assert (result.labels == 1).sum() == pytest.approx(strip.sum(), rel=0.1)
