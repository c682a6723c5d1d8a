"""What the benchmarks share: timing, tables, and the real data's formulas."""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import segreg

sys.path.insert(0, str(Path(__file__).parents[1]))  # For the tests' simulated data.

BOSTON = "crim + zn + indus + chas + nox + rm + age + dis + rad + tax + ptratio + b + lstat"
FORMULAS = {
    "boston": f"medv ~ {BOSTON} | seg(lstat, rm)",
    "california": "log_value ~ log_income + age + log_rooms + log_occupancy | seg(lat, lon)",
    "bikes": "log_count ~ temp + hum + windspeed | seg(hr, instant, workingday)",
}


def arguments(description, data=False, peers=False, runs=None, parts=None, first_seed=0):
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help="the data folder; see docs/benchmarks.md")
    if peers:
        parser.add_argument("--no-peers", action="store_true", help="measure segreg alone")
    if runs:
        parser.add_argument("--runs", type=int, default=runs, help="simulations for each line")
        parser.add_argument("--first-seed", type=int, default=first_seed)
    if parts:
        parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    if runs:
        options.seeds = range(options.first_seed, options.first_seed + options.runs)
    return options


def run_parts(description, parts, runs, first_seed=0):
    """Print the table of each part of a benchmark; a part is a function of the seeds."""
    parts = {part.__name__: part for part in parts}
    options = arguments(description, runs=runs, parts=parts, first_seed=first_seed)
    for name in options.only:
        show(list(parts[name](options.seeds)))


def fit(formula, data, **options):
    """Fit quietly on one thread, since the simulations run in parallel."""
    with warnings.catch_warnings(action="ignore"):
        return segreg.fit(formula, data, n_jobs=1, progress=False, **options)


@cache
def _pool():
    return ProcessPoolExecutor()


def over(seeds, function, *given):
    """Return `function(*given, seed)` for each seed, from all cores."""
    return list(_pool().map(partial(function, *given), seeds))


def share(values):
    return f"{np.mean(values):.1%}"


def seconds(function, repeats=5):
    """Return the median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def show(lines):
    """Print dicts as a Markdown table."""
    table = pd.DataFrame(lines, dtype=object)
    print("\n| " + " | ".join(table.columns) + " |\n" + "|---" * table.shape[1] + "|")
    for line in table.itertuples(index=False):
        cells = ["" if pd.isna(v) else f"{v:.3g}" if isinstance(v, float) else str(v) for v in line]
        print("| " + " | ".join(cells) + " |", flush=True)


def ratio(ours, peer, repeats=7):
    """Return our median time, and its median ratio to a peer's that is timed in turn with it."""
    ours(), peer()
    times = np.array([[seconds(ours, 1), seconds(peer, 1)] for _ in range(repeats)])
    return float(np.median(times[:, 0])), float(np.median(times[:, 0] / times[:, 1]))


def read(folder, name):
    """Read a data file, and deal its rows into five folds unless it has a `fold` column."""
    data = pd.read_csv(folder / f"{name}.csv")
    folds = np.random.default_rng(0).permutation(len(data)) % 5
    return data if "fold" in data else data.assign(fold=folds)


def oracle_error(data, truth):
    """Return the mean squared error of OLS on the true rectangles, against the true function."""
    x = np.column_stack([np.ones(len(data)), data[truth.params.columns[1:]]])
    y, mean, total = data["y"].to_numpy(), truth.mean.to_numpy(), 0.0
    for rows in data.groupby(truth.labels).indices.values():
        total += ((x[rows] @ np.linalg.lstsq(x[rows], y[rows])[0] - mean[rows]) ** 2).sum()
    return total / len(data)
