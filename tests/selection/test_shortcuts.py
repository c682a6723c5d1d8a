"""What saves a model's search work gives what the long way gives, in fewer steps."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import segreg
from segreg.covariance.places import earlier_neighbours, group_rows
from segreg.covariance.reml import Likelihood
from segreg.covariance.vecchia import Parameters, make_precision
from segreg.datasets import make_piecewise
from segreg.inference import path
from segreg.inference.path import Resampler
from segreg.model.heterogeneity import normal_scores
from segreg.model.reml_estimator import RemlEstimator
from segreg.selection.box_fit import BoxFit
from segreg.selection.box_moves import ExactMoves
from segreg.selection.boxes import BoxLayout
from segreg.selection.driver import Driver
from tests.helpers import counted, same_groups
from tests.placebos import STATIONS, stations

pytestmark = pytest.mark.filterwarnings("ignore")


def in_a_field():
    data, truth = make_piecewise(600, n_pieces=8, n_regressors=1, noise_range=0.1, seed=2)
    return segreg.fit(truth.formula, data, correlation="field(s1, s2)")


def of_stations():
    return segreg.fit(STATIONS, stations(0, count=15, days=30), correlation="auto")


def of_a_walk():
    data = {"t": np.arange(400), "y": np.random.default_rng(0).normal(size=400).cumsum()}
    return segreg.fit("y ~ 1 | seg(t)", data, correlation="field(t)")


SHORTCUTS = {
    "segreg.selection.box_moves.ExactMoves._noted": (
        ExactMoves.cost,
        in_a_field,
        BoxFit,
        "retiled",
    ),
    "segreg.selection.box_moves.SWEEP_DOUBT": (np.inf, in_a_field, BoxFit, "retiled"),
    "segreg.selection.box_moves.SLIGHT_LOSS": (-np.inf, of_a_walk, BoxFit, "retiled"),
    "segreg.selection.driver.REML_GAIN": (0.0, in_a_field, BoxLayout, "improve"),
    "segreg.model.reml_estimator.OTHER_PIECES": (0.0, in_a_field, Likelihood, "__call__"),
}


@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_saves_steps_and_changes_no_piece(name, monkeypatch):
    stand_in, fit, *step = SHORTCUTS[name]
    steps = counted(monkeypatch, *step)
    quick, few = fit(), len(steps)
    monkeypatch.setattr(name, stand_in)
    slow = fit()
    assert few < len(steps) - few
    assert same_groups(quick.labels, slow.labels)
    assert quick.llf == pytest.approx(slow.llf, abs=0.01)


def test_a_path_exchanges_fewer_cuts_and_loses_little(monkeypatch):
    result, steps = in_a_field(), counted(monkeypatch, BoxFit, "retiled")
    brief, few = result.path(6)["aic"], len(steps)
    monkeypatch.setattr("segreg.selection.boxes.ExactMoves", lambda *given: ExactMoves(*given[:-1]))
    assert brief.mean() == pytest.approx(result.path(6)["aic"].mean(), abs=3)
    assert few < len(steps) - few


@pytest.mark.parametrize(("gain", "goes_on"), [(0.5, False), (2.0, True)])
def test_proposals_end_once_walls_move_for_less_than_a_charge(gain, goes_on, monkeypatch):
    data, truth = make_piecewise(400, n_pieces=2, n_regressors=1, noise_range=0.1, seed=0)
    answers, run = [], Driver.run

    def one_more_round(driver):
        best = run(driver)
        layout, fit = driver.layout, best.fit
        answers.append(layout.is_worth_another_round(fit, fit, gain * layout.piece_penalty(fit)))
        return best

    monkeypatch.setattr(Driver, "run", one_more_round)
    segreg.fit(truth.formula, data, correlation="field(s1, s2)")
    assert answers == [goes_on]


def test_a_path_learns_on_from_count_to_count_and_matches_searches_of_each(monkeypatch):
    data, truth = make_piecewise(400, n_pieces=4, n_regressors=1, noise_range=0.1, seed=3)
    fit = partial(segreg.fit, truth.formula, data, correlation="field(s1, s2)")
    result, expected = fit(), [fit(n_pieces=count).aic for count in range(1, 5)]
    learners = counted(monkeypatch, RemlEstimator, "__init__")
    path = result.path(5)["aic"]
    assert len(learners) == 1
    assert path.loc[:4].tolist() == pytest.approx(expected, abs=3)
    assert path[result.n_pieces] <= result.aic + 1e-6


def test_a_path_goes_on_where_auto_finds_no_correlation(monkeypatch):
    data, _ = make_piecewise(300, n_pieces=2, noise_range=0.1, seed=0)
    formula, supported = "y ~ x1 + shared(x2) | seg(s1, s2)", RemlEstimator.supported_terms
    result = segreg.fit(formula, data, correlation="auto")
    monkeypatch.setattr(
        RemlEstimator,
        "supported_terms",
        lambda own, fit: [] if fit.pieces == 3 else supported(own, fit),
    )
    assert result.path(4)["aic"][3] == pytest.approx(segreg.fit(formula, data, n_pieces=3).aic)


def test_refits_begin_at_the_learned_correlation(monkeypatch):
    result, steps = of_stations(), counted(monkeypatch, Likelihood, "__call__")
    warm, few = result.stability(2), len(steps)
    monkeypatch.setattr(path, "Resampler", lambda *given: Resampler(*given[:-1], None))
    assert warm.equals(result.stability(2))
    assert few < len(steps) - few


@pytest.mark.parametrize("degrees", [2.0, 4.5])
def test_normal_scores_are_those_of_the_fitted_t(degrees):
    values = 3 * np.random.default_rng(0).standard_t(degrees, 20_000)
    scale = stats.t.fit(values, fdf=degrees, floc=0)[2]
    expected = stats.norm.isf(stats.t.sf(np.abs(values) / scale, degrees))
    assert normal_scores(values)(values) == pytest.approx(expected, abs=5e-3)


def test_twenty_neighbours_are_as_good_as_all_in_a_series():
    times, parameters = np.linspace(0, 1, 200), Parameters(np.array([0.05]), 0.002)
    grouping = group_rows(times[:, None], np.zeros(200, int))
    index = earlier_neighbours(grouping.places, np.arange(200), np.ones(1), 20)
    precision = make_precision(grouping, index, parameters)
    covariance = 0.998 * np.exp(-np.abs(times[:, None] - times) / 0.05) + 0.002 * np.eye(200)
    values = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=200))
    found = precision.times(values[:, None])[:, 0]
    assert found == pytest.approx(np.linalg.solve(covariance, values), abs=1e-6)


def test_a_subsample_may_lack_an_axis_of_the_field():
    data, truth = make_piecewise(300, n_pieces=2, n_regressors=1, noise_range=0.1, seed=0)
    data["depth"] = np.arange(len(data)) == 0
    result = segreg.fit(truth.formula, data.astype(float), correlation="field(s1, s2, depth)")
    assert result.stability(6)["jaccard"].min() > 0.8
