import _thread
import gc
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import segreg
from segreg import SegregError
from segreg.core import jit, workers
from segreg.datasets import make_piecewise
from segreg.search.refine import refiner
from tests.helpers import FORMULA, fit_plain, two_regimes


@given(
    st.integers(0, 10**6), st.integers(1, 4), st.sampled_from(["refine", "merge"]), st.booleans()
)
def test_rectangles_tile_the_space_and_agree_with_the_rows(seed, axes, method, ties):
    data, truth = make_piecewise(
        300, n_pieces=8, n_coords=axes, n_regressors=1, sigma=0.3, seed=seed
    )
    data = data.round(1) if ties else data
    result, names = (
        fit_plain(truth.formula, data, method=method),
        [f"s{j + 1}" for j in range(axes)],
    )
    lower, upper = (result.rectangles.filter(like=end).to_numpy() for end in ("_lower", "_upper"))
    rng = np.random.default_rng(seed)
    places = [np.r_[face[np.isfinite(face)], -1e300, 1e300, rng.random(9)] for face in lower.T]
    points = np.vstack([data[names], np.column_stack([rng.choice(p, 300) for p in places])])
    inside = ((lower <= points[:, None]) & (points[:, None] < upper)).all(axis=2)
    assert (inside.sum(axis=1) == 1).all()
    assert (result.locate(dict(zip(names, points.T, strict=True))) == inside.argmax(axis=1)).all()
    assert result.locate(data).equals(result.labels)
    assert result.labels.value_counts().sort_index().tolist() == result.rectangles["nobs"].tolist()
    assert_allclose(result.predict(data), result.fittedvalues, atol=1e-9)
    for name, faces in zip(names, lower.T, strict=True):
        values = np.unique(data[name])
        assert np.isin(faces, [-np.inf, *(values[1:] / 2 + values[:-1] / 2)]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cart"}, "'refine', 'merge'"),
        ({"stop": 3}, "option of method='merge'"),
        ({"k": 3}, "option of method='merge'"),
        ({"method": "merge", "penalty": 2}, "option of method='refine'"),
        ({"method": "merge", "max_pieces": 2}, "option of method='refine'"),
        ({"method": "merge", "stop": 2, "k": 2}, "one of them"),
        ({"method": "merge", "stop": 0}, "at least 1"),
        ({"max_pieces": 2.5}, "whole number"),
        ({"min_size": True}, "whole number"),
        ({"min_size": 401}, "more than the 400 rows"),
        ({"penalty": -1}, "at least 0"),
        ({"penalty": None}, "finite number"),
        ({"sigma": 0}, "above 0"),
        ({"sigma": np.nan}, "finite"),
        ({"missing": "keep"}, "'drop', 'raise'"),
        ({"honest": "yes"}, "False, True"),
        ({"seed": -1}, "at least 0"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"weights": 2.0}, "column name"),
        ({"weights": "ww"}, "Did you mean 'w'"),
        ({"cov_type": "HC9"}, "'HC3'"),
        ({"cov_type": "HAC"}, "needs maxlags"),
        ({"cov_type": "HAC", "cov_kwds": {"maxlags": -1}}, "at least 0"),
        ({"cov_type": "cluster"}, "needs groups"),
        ({"cov_kwds": {"groups": "g"}}, "no use for 'groups'"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(SegregError, match=message):
        segreg.fit(FORMULA, data, **options)


def test_bad_options_of_results(data):
    result = segreg.fit(FORMULA, data)
    for call in (result.conf_int, result.cuts, result.predict):
        with pytest.raises(SegregError, match="alpha must lie between 0 and 1"):
            call(alpha=95)
    with pytest.raises(SegregError, match="delta"):
        result.mse_bound(delta=0)
    with pytest.raises(SegregError, match="'confidence', 'prediction'"):
        result.predict(interval="both")


def test_results_are_immutable_and_independent_of_the_frame():
    data = two_regimes()
    arrays = {name: data[name].to_numpy().copy() for name in data}
    result, expected = (segreg.fit("y ~ x + g | seg(s)", d, weights="w") for d in (arrays, data))
    for values in arrays.values():
        values[:] = values[0]
    for name in ("params", "rectangles", "resid", "labels"):
        table = getattr(result, name)
        table.iloc[0] = 9
    assert str(result.summary()) == str(expected.summary())
    assert result.augment().equals(expected.augment())
    with pytest.raises(AttributeError, match="immutable"):
        result.sigma = 1


def test_results_pickle_whole(data):
    import math  # noqa: F401

    result = segreg.fit("y ~ bs(x, df=4) + I(z * math.pi) + C(g) | seg(s)", data)
    _ = result.pieces[0].ols, result.summary()
    copy = pickle.loads(pickle.dumps(result))
    assert copy.predict(data).equals(result.predict(data))
    assert copy.pieces[0].ols.params.equals(result.pieces[0].ols.params)


def fit_large(seed):
    data, truth = make_piecewise(20_000, n_pieces=4, n_regressors=1, seed=seed)
    return segreg.fit(truth.formula, data, n_jobs=2)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_fits_run_in_threads_and_in_forked_children():
    expected = [fit_large(seed).params for seed in range(3)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(fit_large, range(3)))
    if hasattr(os, "fork"):
        with multiprocessing.get_context("fork").Pool(2) as pool:
            found += [pool.apply_async(fit_large, (seed,)).get(60) for seed in range(3)]
    assert all(result.params.equals(expected[at % 3]) for at, result in enumerate(found))


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    namespace = {}
    exec("def double(x):\n    return 2 * x", namespace)  # Without a file there is no cache either.
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(namespace["double"])
    assert jit.kernel(namespace["double"])(2) == 4


def test_ctrl_c_stops_the_search(monkeypatch):
    calls, retile = [], refiner.OptimalTilings

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 3:
            _thread.interrupt_main()
        return retile(*arguments)

    monkeypatch.setattr(refiner, "OptimalTilings", interrupted)
    data, truth = make_piecewise(50_000, n_pieces=60)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # Background jobs ignore it.
    with pytest.raises(KeyboardInterrupt):
        segreg.fit(truth.formula, data, n_jobs=2)
    signal.signal(signal.SIGINT, before)
    for thread in threading.enumerate():
        if thread.name.startswith("segreg"):
            thread.join(30)
    assert len(calls) < 10


def test_progress_shows_when_asked_or_when_long_and_watched(data, capsys, monkeypatch):
    def shown(**options):
        segreg.fit(FORMULA, data, **options)
        return "segreg: " in capsys.readouterr().err

    monkeypatch.setattr(workers, "DELAY", 0)
    assert (shown(progress=True), shown()) == (True, False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert (shown(), shown(progress=False)) == (True, False)
    monkeypatch.setattr(workers, "DELAY", 1e9)
    assert not shown()


def test_slow_and_optional_packages_are_imported_on_use():
    code = "import segreg, sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "numba" in loaded.split()
    assert not {"matplotlib", "statsmodels", "sklearn", "dask", "tqdm"} & set(loaded.split())


def test_the_collector_runs_again_after_a_kernel_compiles_or_fails():
    namespace = {"__name__": "segreg.made_up"}
    exec("def good(x):\n    return x\ndef bad(x):\n    return x.nothing", namespace)
    assert jit.kernel(namespace["good"])(2) == 2
    with pytest.raises(numba.TypingError):
        jit.kernel(namespace["bad"])(2)
    assert gc.isenabled()
