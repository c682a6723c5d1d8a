"""A fit of Parquet files on two local workers of 2 GB each, beside one pass that sums X'X."""

import argparse
import logging
import os
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from common import seconds, show
from distributed import Client, LocalCluster

import segreg
from segreg.datasets import make_piecewise

FILE_ROWS = 1_000_000
TRUTH = make_piecewise(1, n_regressors=5)[1]


def write_file(folder, number):
    rng = np.random.default_rng(number)
    s, x = rng.random((2, FILE_ROWS)), rng.standard_normal((5, FILE_ROWS))
    y = rng.standard_normal(FILE_ROWS)
    for (a, b, c, d), slopes in zip(
        TRUTH.rectangles.to_numpy(), TRUTH.params.to_numpy(), strict=True
    ):
        rows = (a <= s[0]) & (s[0] < b) & (c <= s[1]) & (s[1] < d)
        y[rows] += slopes[0] + slopes[1:] @ x[:, rows]
    columns = {"y": y, "s1": s[0], "s2": s[1]} | {f"x{j + 1}": x[j] for j in range(5)}
    pd.DataFrame(columns).to_parquet(Path(folder, f"{number:04}.parquet"))


def cross_products(part):
    values = part.to_numpy()
    return values.T @ values


def plain_pass(data):
    return sum(dask.compute(*map(dask.delayed(cross_products), data.to_delayed())))


def watched_fit(data):
    """Return the fit, its time, and this process's peak memory in GB."""
    sizes, done = [], threading.Event()

    def watch():
        while not done.wait(0.02):
            sizes.append(psutil.Process().memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    result = segreg.fit(TRUTH.formula, data)
    done.set()
    return result, time.perf_counter() - start, max(sizes) / 1e9


def largest_cut_error(result):
    """Return how far the worst true face is from the nearest fitted one."""
    return max(
        np.abs(result.rectangles[name].to_numpy() - face).min()
        for name, faces in TRUTH.rectangles.items()
        for face in faces[np.isfinite(faces)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[50])
    sizes, lines = sorted(parser.parse_args().millions), []
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        dask.compute([dask.delayed(write_file)(folder, number) for number in range(sizes[-1])])
        files = sorted(map(str, Path(folder).glob("*.parquet")))
        segreg.fit(TRUTH.formula, dd.read_parquet(files[:2]))  # Loads the compiled kernels.
        for millions in sizes:
            data = dd.read_parquet(files[:millions])
            plain = seconds(lambda data=data: plain_pass(data), 3)
            result, taken, memory = watched_fit(data)
            lines.append(
                {
                    "Million rows": millions,
                    "Pieces (true: 16)": result.n_pieces,
                    "Worst cut error": largest_cut_error(result),
                    "Fit (s)": taken,
                    "Plain pass (s)": plain,
                    "Ratio": taken / plain,
                    "Client (GB)": memory,
                }
            )
        show(lines)

        firms = data.assign(firm=(data["s1"] * 3_000_000).astype("int64"))
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
        clustered = seconds(lambda: segreg.fit(TRUTH.formula, firms, **options), 1)
        print(
            f"\nWith the same 3,000,000 clusters in every file: {clustered:.3g} s, "
            f"or {clustered / plain:.3g} plain passes."
        )

        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
        threading.Timer(taken / 3, victim.kill).start()
        again = segreg.fit(TRUTH.formula, data)
        same = again.params.equals(result.params) and again.rectangles.equals(result.rectangles)
        print(f"\nOne worker killed: {not victim.is_running()}. Identical result: {same}.")
