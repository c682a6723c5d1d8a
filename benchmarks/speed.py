"""Time and memory of the whole `fit`, beside one statsmodels formula OLS of the same rows."""

import signal
import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import peers
import statsmodels.formula.api as smf
from common import FORMULAS, arguments, ratio, seconds, show
from sklearn.tree import DecisionTreeRegressor

import segreg
from segreg.datasets import make_piecewise


def ols(formula, data):
    return smf.ols(formula.split("|")[0], data).fit()


def cart(formula, data):
    return DecisionTreeRegressor(max_leaf_nodes=64).fit(*peers.matrices(formula, data, data)[:2])


def peak_memory(function, data):
    """Return the peak extra memory as a multiple of the frame. Kernels allocate nothing."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / data.memory_usage().sum()


def summary_seconds(formula, data):
    result, start = segreg.fit(formula, data), time.perf_counter()
    str(result.summary())
    return time.perf_counter() - start


def scaling(others):
    runs = {
        "One OLS": ols,
        "segreg": segreg.fit,
        "segreg, one thread": partial(segreg.fit, n_jobs=1),
        "merge, stop=16": partial(segreg.fit, method="merge", stop=16),
    }
    ours = list(runs)
    if others:
        runs["CART, 64 leaves"] = cart
    if "LightGBM" in others:
        options = {"n_estimators": 2, "num_leaves": 64}
        runs["LightGBM, two linear trees"] = lambda f, d: peers.lightgbm(f, d, d[:1], **options)
    slow = {name: others[name] for name in ("Cubist", "PILOT") if name in others}
    small, (large, truth) = (
        make_piecewise(10**5, n_regressors=5)[0],
        make_piecewise(10**6, n_regressors=5),
    )
    lines, formula = [], truth.formula
    for name, run in runs.items():
        run(formula, small)
        times = [
            seconds(partial(run, formula, d), 7 if name in ours else 1) for d in (small, large)
        ]
        lines.append({"Fit": name, "100,000 rows (s)": times[0], "1,000,000 rows (s)": times[1]})
        lines[-1]["Growth"] = times[1] / times[0]
        if name not in ("One OLS", "segreg"):  # `shapes` times those two in turn.
            lines[-1]["Times segreg's"] = times[1] / lines[1]["1,000,000 rows (s)"]
        if name in ours:
            lines[-1]["Memory / frame"] = peak_memory(partial(run, formula, large), large)
    for name, peer in slow.items():
        lines.append(
            {"Fit": name, "100,000 rows (s)": seconds(partial(peer, formula, small, small[:1]), 1)}
        )
    show(lines)
    share = min(summary_seconds(formula, large) for _ in range(3)) / lines[1]["1,000,000 rows (s)"]
    print(f"\nAt 1,000,000 rows, summary() adds {share:.2f} times the fit's own time.")


def smooth(n, formula, surface, noise):
    rng = np.random.default_rng(0)
    (a, b), (x, errors) = rng.random((2, n)), rng.standard_normal((2, n))
    return formula, pd.DataFrame({"a": a, "b": b, "x": x, "y": surface(a, b) + x + noise * errors})


def many_levels(n):
    rng = np.random.default_rng(0)
    formula, data = smooth(n, "y ~ x + C(g) | seg(a, b)", lambda a, b: 0, 1.0)
    g = rng.integers(300, size=n)
    y = data["y"] + rng.standard_normal(300)[g] - 2 * data["x"] * (data["a"] > 0.5)
    return formula, data.assign(g=g, y=y)


def shapes(folder):
    cases = {}
    for n, regressors in ((10**6, 5), (10**5, 5), (1000, 2), (50_000, 80)):
        data, truth = make_piecewise(n, n_regressors=regressors)
        cases[f"16 pieces, {regressors} regressors", n] = truth.formula, data
    cases |= {("A factor of 300 levels", n): many_levels(n) for n in (3000, 30_000)}
    clean = set(cases)
    cases["California", 20_433] = FORMULAS["california"], pd.read_csv(folder / "california.csv")
    for n in (5000, 50_000):
        cases["sin(6a) cos(5b) + x, noise 0.01", n] = smooth(
            n, "y ~ x | seg(a, b)", lambda a, b: np.sin(6 * a) * np.cos(5 * b), 0.01
        )
    for n in (20_000, 200_000):
        cases["sin(20a) + x, noise 0.001", n] = smooth(
            n, "y ~ x | seg(a)", lambda a, b: np.sin(20 * a), 0.001
        )
    lines = []
    for (name, n), case in cases.items():
        fit = partial(segreg.fit, *case, correlation="auto" if (name, n) in clean else None)
        found, start = fit(), time.perf_counter()
        wait = longest_wait(fit)
        repeats = int(np.clip(8 / (time.perf_counter() - start), 3, 25))
        taken, times = ratio(fit, partial(ols, *case), repeats)
        lines.append({"Data": name, "Rows": f"{n:,}", "Pieces": found.n_pieces, "Seconds": taken})
        lines[-1] |= {"Times one OLS": times, "Ctrl-C (s)": wait}
    show(lines)


def correlated(folder):
    boston, storms = segreg.datasets.load_boston(), segreg.datasets.load_storms()
    storms["storm"] = storms["name"] + storms["time"].dt.year.astype(str)
    california = pd.read_csv(folder / "california.csv")
    cases = {
        "Boston": ("medv ~ rm + crim + ptratio | seg(lat, lon)", boston, "auto"),
        "California": (FORMULAS["california"], california, "auto"),
        "Storms": ("wind ~ pressure | seg(lat, lon, time)", storms, "field(time, by=storm)"),
    }
    lines = []
    for name, (formula, data, correlation) in cases.items():
        fit = partial(segreg.fit, formula, data, correlation=correlation)
        found, (taken, times) = fit(), ratio(fit, partial(ols, formula, data), 5)
        lines.append({"Data": name, "Rows": f"{found.nobs:,}", "Pieces": found.n_pieces})
        lines[-1] |= {"Seconds": taken, "Times one OLS": times}
        if name == "Boston":
            lines[-1]["path(), in fits"] = ratio(found.path, fit, 3)[1]
    show(lines)


def longest_wait(function):
    """Return the longest time for which a signal, sent every 10 ms, goes unheard."""
    heard = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    function()
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*heard, time.perf_counter()]).max())


if __name__ == "__main__":
    options = arguments(__doc__, data=True, peers=True)
    shapes(options.data)
    correlated(options.data)
    scaling({} if options.no_peers else peers.installed())
