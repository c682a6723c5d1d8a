"""What saves a model's search work gives what the long way gives, in fewer steps."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import segreg
from segreg.datasets import make_piecewise
from segreg.estimate.boxes.fit import BoxFit
from segreg.estimate.boxes.layout import BoxLayout
from segreg.estimate.driver import Driver
from segreg.estimate.field import unevenness
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import earlier_neighbours, group_rows
from segreg.estimate.field.precision import make_precision
from segreg.estimate.field.reml import Likelihood
from segreg.inference.partition import stability
from segreg.inference.partition.stability import Resampler
from tests.helpers import same_groups
from tests.placebos import STATIONS, stations

pytestmark = pytest.mark.filterwarnings("ignore")


def counted(monkeypatch, owner, name):
    """Return a list that grows with each call of a method."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or method(*a, **k))
    return calls


def in_a_field():
    data, truth = make_piecewise(600, n_pieces=8, n_regressors=1, noise_range=0.1, seed=2)
    return segreg.fit(truth.formula, data, correlation="field(s1, s2)")


def of_a_walk():
    data = {"t": np.arange(400), "y": np.random.default_rng(0).normal(size=400).cumsum()}
    return segreg.fit("y ~ 1 | seg(t)", data, correlation="field(t)")


def of_stations():
    return segreg.fit(STATIONS, stations(0, count=15, days=30), correlation="auto")


SHORTCUTS = {
    "boxes.removals.SWEEP_DOUBT": (np.inf, in_a_field, BoxFit, "retiled"),
    "boxes.moves.SLIGHT_LOSS": (-np.inf, of_a_walk, BoxFit, "retiled"),
    "driver.LEARNING_GAIN": (0.0, in_a_field, BoxLayout, "improve"),
    "field.learner.OTHER_PIECES": (0.0, in_a_field, Likelihood, "__call__"),
    "driver.Driver._start": (lambda driver: driver.draft, of_stations, Likelihood, "__call__"),
}


@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_saves_steps_and_changes_no_piece(name, monkeypatch):
    stand_in, fit, *step = SHORTCUTS[name]
    steps = counted(monkeypatch, *step)
    quick, few = fit(), len(steps)
    monkeypatch.setattr(f"segreg.estimate.{name}", stand_in)
    slow = fit()
    assert few < len(steps) - few
    assert same_groups(quick.labels, slow.labels)
    assert quick.llf == pytest.approx(slow.llf, abs=0.01)


@pytest.mark.parametrize(("proposed", "goes_on"), [(8, True), (40, False)])
def test_a_proposal_of_mostly_false_pieces_is_the_last(proposed, goes_on, monkeypatch):
    data, truth = make_piecewise(800, n_pieces=2, n_regressors=1, noise_range=0.1, seed=0)
    answers = []

    def one_round(driver):
        driver.best = driver._relearned(driver.best)
        edges = np.linspace(0, len(data), proposed + 1).astype(np.intp)
        lower, upper = np.c_[edges[:-1], 0 * edges[1:]], np.c_[edges[1:], 0 * edges[1:] + len(data)]
        answers.append(driver._round(driver.best.retiled(lower, upper)))
        return driver.best

    monkeypatch.setattr(Driver, "run", one_round)
    assert segreg.fit(truth.formula, data, correlation="field(s1, s2)").n_pieces == 2
    assert answers == [goes_on]


def test_refits_begin_at_the_learned_correlation(monkeypatch):
    result, steps = of_stations(), counted(monkeypatch, Likelihood, "__call__")
    warm, few = result.stability(2), len(steps)
    monkeypatch.setattr(stability, "Resampler", lambda *given: Resampler(*given[:-1], None))
    assert warm.equals(result.stability(2))
    assert few < len(steps) - few


@pytest.mark.parametrize("degrees", [2.0, 4.5])
def test_normal_scores_are_those_of_the_fitted_t(degrees):
    values = 3 * np.random.default_rng(0).standard_t(degrees, 20_000)
    scale = stats.t.fit(values, fdf=degrees, floc=0)[2]
    expected = stats.norm.isf(stats.t.sf(np.abs(values) / scale, degrees))
    assert unevenness.normal_scores(values)(values) == pytest.approx(expected, abs=5e-3)


def test_a_series_leaves_out_only_the_neighbours_that_say_nothing():
    times, parameters = np.linspace(0, 1, 200), Parameters(np.array([0.05]), 0.002)
    grouping = group_rows(times[:, None], np.zeros(200, int))
    index = earlier_neighbours(grouping.places, np.arange(200), np.ones(1), 20)
    precision = make_precision(grouping, index, parameters)
    covariance = 0.998 * np.exp(-np.abs(times[:, None] - times) / 0.05) + 0.002 * np.eye(200)
    values = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=200))
    assert precision.innovations.nnz < 8 * 200
    found = precision.times(values[:, None])[:, 0]
    assert found == pytest.approx(np.linalg.solve(covariance, values), abs=1e-6)


def test_a_subsample_may_lack_an_axis_of_the_field():
    data, truth = make_piecewise(300, n_pieces=2, n_regressors=1, noise_range=0.1, seed=0)
    data["depth"] = np.arange(len(data)) == 0
    result = segreg.fit(truth.formula, data.astype(float), correlation="field(s1, s2, depth)")
    assert result.stability(6)["jaccard"].min() > 0.8
