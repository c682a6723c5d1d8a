from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import segreg
from segreg import pipeline
from segreg.datasets import make_piecewise
from segreg.estimate.least_squares import LeastSquares
from segreg.estimate.loop import MOST_ROUNDS, Estimate, Step, alternate
from segreg.geometry.partition import Partition
from segreg.search.finding import Search, find_partition
from tests.helpers import same_groups, two_regimes


class Scripted(LeastSquares):
    def __init__(self, costs):
        object.__setattr__(self, "costs", costs)

    def step(self, proposal):
        return Step(proposal, self.costs[proposal], "rows")


def run_script(costs):
    starts = []

    def search(working, start):
        starts.append(start)
        return len(starts) - 1, Search()

    return alternate(search, Scripted(costs)), starts


def test_the_loop_keeps_its_best_round_and_searches_from_it():
    found, starts = run_script([90, 50, 70, 10])
    assert (found.partition, found.converged, starts) == (1, True, [None, 0, 1])


def test_the_loop_says_when_it_ran_out_of_rounds():
    found, _ = run_script(range(0, -1000, -10))
    assert (found.partition, found.converged) == (MOST_ROUNDS - 1, False)


class SharedSlope(LeastSquares):
    """y ~ x + z with one slope of z for all pieces: a whole model in terms of the interface."""

    def __init__(self, rows):
        super().__init__(True)
        object.__setattr__(self, "rows", rows)

    def solve(self, partition, shift):
        table = self.rows.table - shift
        member = np.eye(partition.n_pieces)[partition.locate(self.rows.coordinates)]
        design = np.column_stack([member, member * table[:, [1]], table[:, 2]])
        return sm.OLS(table[:, -1], design).fit()

    def step(self, proposal):
        joint = self.solve(proposal, 0.0)
        table = self.rows.table[:, [0, 1, 3]] - np.outer(
            self.rows.table[:, 2], [0, 0, joint.params[-1]]
        )
        cost = 20 * proposal.n_pieces - 2 * joint.llf
        return Step(proposal, cost, replace(self.rows, table=table))

    def fit(self, partition, sums):
        joint, k = self.solve(partition, sums.shift), partition.n_pieces
        at = np.column_stack([np.arange(k), k + np.arange(k), np.full(k, 2 * k)])
        covariance = joint.cov_params()[at][:, :, at]
        fits = super().fit(partition, sums).fits
        return Estimate(fits.with_joint(joint.params[at], covariance, shared=(2,)))


def test_a_model_can_share_a_coefficient_between_pieces(monkeypatch):
    monkeypatch.setattr(pipeline, "_estimators", lambda source, *_: [SharedSlope(source.searched)])
    data = two_regimes().assign(y=lambda d: d["y"] + 3 * d["z"])
    result = segreg.fit("y ~ x + z | seg(s, t)", data)
    assert same_groups(result.labels, data["s"] < 0.4)
    low = (data["s"] < 0.4).to_numpy(float)
    design = np.column_stack([low, low * data["x"], data["z"], 1 - low, (1 - low) * data["x"]])
    peer, at = sm.OLS(data["y"].to_numpy(), design).fit(), np.array([[0, 1, 2], [3, 4, 2]])
    assert_allclose([result.params, result.bse], [peer.params[at], peer.bse[at]])
    assert_allclose(result._model.fits.covariance(), peer.cov_params()[at][:, :, at])
    assert result.df_resid == peer.df_resid - 1


def test_least_squares_pieces_are_independent(data):
    result = segreg.fit("y ~ x | seg(s)", data)
    covariance = result._model.fits.covariance()
    assert_allclose(covariance[1, :, 1], result.pieces[1].ols.cov_params())
    assert not covariance[0, :, 1].any()


def arrays(data):
    table = np.column_stack([np.ones(len(data)), data.filter(like="x"), data["y"]])
    coordinates = data.filter(like="s").to_numpy().T
    return table, None, coordinates, np.zeros(len(coordinates), bool), Search()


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
        segreg.fit(truth.formula, data, seed=s, penalty=0.5).rectangles for s in (1, 1, 2)
    )
    assert one.equals(again)
    assert not one.equals(other)
