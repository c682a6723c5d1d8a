"""Time and memory of the whole `fit`, beside one statsmodels formula OLS of the same rows."""

import time
import tracemalloc
from functools import partial

import pandas as pd
import peers
import statsmodels.formula.api as smf
from common import FORMULAS, arguments, seconds, show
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
        lines[-1]["Times one OLS"] = times[1] / lines[0]["1,000,000 rows (s)"]
        if name in ours:
            lines[-1]["Memory / frame"] = peak_memory(partial(run, formula, large), large)
    for name, peer in slow.items():
        lines.append(
            {"Fit": name, "100,000 rows (s)": seconds(partial(peer, formula, small, small[:1]), 1)}
        )
    show(lines)
    share = min(summary_seconds(formula, large) for _ in range(3)) / lines[1]["1,000,000 rows (s)"]
    print(f"\nAt 1,000,000 rows, summary() adds {share:.2f} times the fit's own time.")


def shapes(folder):
    cases = {"California": (FORMULAS["california"], pd.read_csv(folder / "california.csv"))}
    for n, regressors in ((50_000, 80), (1000, 2)):
        data, truth = make_piecewise(n, n_regressors=regressors)
        cases[f"{n:,} rows, {regressors} regressors"] = truth.formula, data
    lines = []
    for name, case in cases.items():
        pieces = segreg.fit(*case).n_pieces
        ours, theirs = (seconds(partial(fit, *case), 3) for fit in (segreg.fit, ols))
        lines.append(
            {"Data": name, "Pieces": pieces, "Seconds": ours, "Times one OLS": ours / theirs}
        )
    show(lines)


if __name__ == "__main__":
    options = arguments(__doc__, data=True, peers=True)
    scaling({} if options.no_peers else peers.installed())
    shapes(options.data)
