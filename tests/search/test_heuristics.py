"""Each heuristic of the search has a case that is right with it, and wrong without it.

If one comes out right either way, find another with benchmarks/ablation.py, or drop the heuristic.
"""

from functools import partial

import numpy as np
import pytest

from segreg.datasets import make_piecewise
from segreg.search.cost import Settings
from segreg.search.finding import find_partition
from segreg.search.refine import refiner
from tests.helpers import counted, fit_plain, squared_errors
from tests.untidy import untidy


def true_count(seed, strip=0.0, **design):
    data, truth = make_piecewise(seed=seed, **design)
    rng = np.random.default_rng([seed, 1])
    data["y"] += strip * (np.abs(data["s1"] - rng.uniform(0.2, 0.8)) < 0.005)
    return fit_plain(truth.formula, data).n_pieces == truth.n_pieces + 2 * bool(strip)


def near_the_oracle():
    draws = [make_piecewise(layout="checkerboard", seed=seed) for seed in range(4)]
    errors = [squared_errors(fit_plain(t.formula, d), d, t) for d, t in draws]
    return np.divide(*np.sum(errors, axis=0)) < 1.45


def unweighted_count():
    """A search that has no weights yet, or is of a Dask frame, meets a loud strip."""
    counts = []
    for seed in range(6):
        data = untidy(seed, 1.0, "A loud strip")[1].assign(one=1.0)
        arrays = data[["one", "x", "y"]].to_numpy(), None, data[["a", "b"]].to_numpy().T
        counts.append(find_partition(*arrays, Settings(unordered=np.zeros(2, bool)))[0].n_pieces)
    print(counts)
    return np.mean(counts) < 6


def unchanged(rows, tiling, *_):
    return tiling


many = partial(true_count, n=6000, sigma=0.0, n_pieces=60, n_regressors=1)
CASES = {
    "refiner.align": (unchanged, near_the_oracle),
    "refiner.turn_junctions": (unchanged, partial(many, 112)),
    "refiner.prune": (unchanged, unweighted_count),
    "fuse._drop_slivers": (unchanged, partial(many, 17)),
    "fuse.move_face": (lambda *_: False, partial(true_count, 46, n=1500, sigma=0.0)),
    "refiner.tuning.OPTIMISM": (
        1.0,
        partial(true_count, 45, n=1000, sigma=0.05, n_pieces=8, n_regressors=0),
    ),
    "grids.tuning.FINE_AXIS": (
        np.inf,
        partial(true_count, 0, n=3000, n_pieces=1, n_regressors=1, strip=1.5),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_heuristic_earns_its_lines(name, monkeypatch):
    stand_in, is_right = CASES[name]
    assert is_right()
    monkeypatch.setattr(f"segreg.search.refine.{name}", stand_in)
    assert not is_right()


def fit_and_polishes(monkeypatch, formula, data):
    """Return a fit, and how many times its search tried every kind of move."""
    calls = counted(monkeypatch, refiner, "polish")
    return fit_plain(formula, data), len(calls)


def test_a_smooth_surface_is_polished_briefly_and_fitted_as_well(monkeypatch):
    rng = np.random.default_rng(0)
    (a, b), noise = rng.random((2, 6000)), rng.standard_normal(6000)
    mean = np.sin(12 * a) * np.cos(11 * b)
    case = "y ~ 1 | seg(a, b)", {"a": a, "b": b, "y": mean + 0.3 * noise}
    brief, few = fit_and_polishes(monkeypatch, *case)
    monkeypatch.setattr("segreg.search.tuning.SMOOTH_PIECES", np.inf)
    whole, many = fit_and_polishes(monkeypatch, *case)
    assert few < many
    errors = [np.mean((result.fittedvalues - mean) ** 2) for result in (brief, whole)]
    assert errors[0] < 1.05 * errors[1]


def test_many_true_pieces_are_not_taken_for_a_smooth_surface(monkeypatch):
    data, truth = make_piecewise(8000, n_pieces=70, sigma=0.5, n_regressors=2)
    usual, calls = fit_and_polishes(monkeypatch, truth.formula, data)
    monkeypatch.setattr("segreg.search.tuning.SMOOTH_PIECES", np.inf)
    assert usual.n_pieces > 60
    assert calls == fit_and_polishes(monkeypatch, truth.formula, data)[1]
