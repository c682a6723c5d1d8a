"""The default call on large data, as a ratio to one statsmodels formula OLS in the same run."""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask.dataframe as dd
import fields
import numpy as np
import pandas as pd
import peers
import statsmodels.formula.api as smf
from common import arguments, ratio, seconds, share, show

import segreg
from segreg.datasets import load_boston, make_piecewise
from tests.placebos import stations

FIELD = "y ~ x1 + x2 | seg(s1, s2)"


def pieces(n, **design):
    data, truth = make_piecewise(n, **design)
    return truth.formula, data


def absorbed(n, levels):
    formula, data = pieces(n, n_pieces=2, n_regressors=1)
    rng = np.random.default_rng(0)
    data["unit"] = rng.integers(levels, size=n)
    data["y"] += rng.normal(size=levels)[data["unit"]]
    return formula.replace("|", "+ absorb(unit) |"), data


def network(days):
    return "y ~ x | seg(lat, lon, day)", stations(0, 0.5, days=days)


def boston():
    return "medv ~ rm + crim + ptratio | seg(lat, lon)", load_boston()


def in_a_field(n):
    return FIELD, fields.spatial(0, n)[0]


SHAPES = {
    "1,000,000 clean rows in 16 pieces": partial(pieces, 10**6, n_regressors=5),
    "100,000 of the same": partial(pieces, 10**5, n_regressors=5),
    "1,000 clean rows in 16 coordinates": partial(pieces, 1000, n_coords=16, n_pieces=4),
    "20,000 clean rows with 2,000 absorbed levels": partial(absorbed, 20_000, 2000),
    "Boston, the README's example": boston,
    "40 stations by 100 days": partial(network, 100),
    "40 stations by 1,000 days": partial(network, 1000),
    "1,000,000 rows in 6 pieces, with a field": partial(in_a_field, 10**6),
}


def measure(formula, data):
    fit = partial(segreg.fit, formula, data)
    segreg.fit(formula, data[:2000])  # Loads the kernels.
    found = []
    taken = seconds(lambda: found.append(fit()), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    terms = formula.split("|")[0].replace("+ absorb(unit)", "")

    def ols():
        return smf.ols(terms, data).fit()

    taken, times = ratio(fit, ols) if taken < 4 else (taken, taken / seconds(ols))
    line = {
        "Pieces": found[0].n_pieces,
        "Seconds": taken,
        "Times one OLS": f"{times:.3g}" if times < 100 else round(times),
    }
    if found[0].correlation is None:
        line["Times `correlation=None`"] = ratio(fit, partial(fit, correlation=None), 3)[1]
    return line | {"Peak of the process (GB)": peak}


def shapes(_):
    for name, draw in SHAPES.items():
        # A process each, so that one's memory is not counted in the next.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            drawn = pool.submit(draw).result()
            yield {"Shape": name} | pool.submit(measure, *drawn).result()


def ours(formula, train, test):
    return segreg.fit(formula, train).predict(test)


def rivals(_):
    """Time a fit and its predictions of 500 further rows, for six pieces in a field."""
    for n, others in ((2000, ("gpboost", "mgwr")), (20_000, ("gpboost",))):
        data = fields.spatial(0, n + 500)[0]
        train, test = data[:n], data[n:]
        ours(FIELD, train, test)
        for name, method in {"segreg": ours, **{k: getattr(peers, k) for k in others}}.items():
            found = []
            taken = seconds(lambda f=found, m=method, a=train, b=test: f.append(m(FIELD, a, b)), 1)
            error = float(np.mean((np.asarray(found[0]) - test["y"]) ** 2))
            yield {"Rows": f"{n:,}", "Method": name, "Seconds": taken, "Held-out MSE": error}


def dask_field(seeds):
    """Fit two million rows with a field. Half of x is a field too."""
    lines = {change: [] for change in (0.0, 0.3)}
    for seed in seeds:
        rng = np.random.default_rng([seed, 38])
        points, noise = rng.random((2_000_000, 2)), rng.normal(size=(2, 2_000_000))
        error, smooth = fields.two_fields(rng, points)
        data = pd.DataFrame(points, columns=["s1", "s2"]).assign(x=smooth + noise[0])
        for change, runs in lines.items():
            y = data["x"] * (1 + change * (data["s1"] > 0.5)) + error + 0.7 * noise[1]
            result = segreg.fit("y ~ x | seg(s1, s2)", dd.from_pandas(data.assign(y=y), 8))
            where = result.locate({"s1": [0.25, 0.75], "s2": [0.5, 0.5]})
            limits = result.conf_int().xs("x", level="term").loc[where]
            slopes = np.array([1, 1 + change])
            covered = (limits["lower"] < slopes) & (slopes < limits["upper"])
            runs.append([result.n_pieces == 1 + (change > 0), covered.mean()])
    for change, runs in lines.items():
        count, covered = np.transpose(runs)
        yield {
            "Change of slope": change,
            "True count": share(count),
            "Slopes covered": share(covered),
        }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shapes, rivals, dask_field)}
    options = arguments(__doc__, peers=True, runs=10, parts=parts)
    for name in options.only:
        if not (name == "rivals" and options.no_peers):
            show(list(parts[name](options.seeds)))
