"""Correlated errors by simulation: the pieces found, how often intervals cover, and the tests."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import fields
import numpy as np
import pandas as pd
from common import arguments, show
from sklearn.metrics import adjusted_rand_score

import segreg
from segreg.datasets import make_piecewise

fit = partial(segreg.fit, n_jobs=1)
NEW_ROWS = 500
SPATIAL = {
    "One piece": {"pieces": 1},
    "One piece, share 30%": {"pieces": 1, "share": 0.3},
    "6 pieces": {},
    "6 pieces, share 90%, Matern 3/2": {"share": 0.9, "shape": "Matern 3/2"},
    "6 levels of sd 2": {"levels": True},
}
SERIES = {f"AR({rho})": (rho, 0.0) for rho in (0.5, 0.8, 0.95)} | {"A random walk": (1.0, 0.0)}
SERIES |= {f"AR({rho}), a stretch raised by 3 sd": (rho, 3.0) for rho in (0.5, 0.8, 0.95)}


def covered(result, params, labels, faces):
    """Tell which intervals hold the truth, taking each piece for the true one of most rows."""
    true = pd.Series(labels).groupby(result.labels.to_numpy()).agg(lambda own: own.mode()[0])
    limits, target = result.conf_int(), params.to_numpy()[true].ravel()
    hits = ((limits["lower"] <= target) & (target <= limits["upper"])).unstack()
    cuts = [
        cut.lower <= faces.loc[true[cut.pieces_above[0]], f"{cut.coordinate}_lower"] <= cut.upper
        for cut in result.cuts().itertuples()
        if true.nunique() > 1
    ]
    slopes = hits.drop(columns="Intercept").to_numpy().ravel()
    return {"Slopes": slopes, "Intercepts": hits["Intercept"], "Cuts": cuts}


def spatial_run(design, seed):
    data, truth, params = fields.spatial(seed, n=4000 + NEW_ROWS, **design)
    train, new, labels = data[:-NEW_ROWS], data[-NEW_ROWS:], truth.labels[:-NEW_ROWS]
    result = fit(truth.formula, train)
    limits = result.predict(new, interval="prediction")
    found = {
        "True count": [result.n_pieces == truth.n_pieces],
        "Agreement": [adjusted_rand_score(labels, result.labels)],
        "New rows": new["y"].between(limits["lower"], limits["upper"]),
    } | covered(result, params, labels, truth.rectangles)
    if truth.n_pieces == 1:
        found["Test rejects"] = [result.structure_test().pvalue <= 0.05]
    return found


def series_run(design, seed):
    (rho, jump), data = design, fields.series(seed, *design)
    result = fit("y ~ 1 | seg(t)", data)
    labels = np.searchsorted([200, 350], data["t"], "right") * bool(jump)
    found = {
        "True count": [result.n_pieces == (3 if jump else 1)],
        "Test rejects": [result.structure_test().pvalue <= 0.05],
    }
    faces = pd.DataFrame({"t_lower": [-np.inf, 199.5, 349.5]})
    params = pd.DataFrame({"Intercept": [0.0, jump, 0.0]})
    return found | (covered(result, params, labels, faces) if rho < 1 else {})


def sites_run(correlation, seed):
    result = fit("y ~ x | seg(a, b)", fields.sites(seed), correlation=correlation)
    params, faces = pd.DataFrame({"Intercept": [0.0], "x": 1.0}), {"a_lower": 0, "b_lower": 0}
    found = covered(result, params, np.zeros(result.nobs, int), pd.DataFrame(faces, [0]))
    rejects = result.structure_test().pvalue <= 0.05
    return found | {"True count": [result.n_pieces == 1], "Test rejects": [rejects]}


def independent_run(design, seed):
    data, truth = make_piecewise(seed=seed, n_regressors=2, **design)
    auto, plain = fit(truth.formula, data), fit(truth.formula, data, correlation=None)
    return {"The plain result": [auto.correlation is None and auto.params.equals(plain.params)]}


def table(pool, run, designs, seeds):
    lines = []
    for name, design in designs.items():
        runs = list(pool.map(partial(run, design), seeds))
        shares = {key: np.concatenate([r[key] for r in runs]) for key in runs[0]}
        lines.append({"Truth": name, "Runs": len(runs)})
        for key, values in shares.items():
            if len(values):
                lines[-1][key] = format(values.mean(), ".3f" if key == "Agreement" else ".1%")
    show(lines)


if __name__ == "__main__":
    seeds = arguments(__doc__, runs=20).seeds
    many = range(seeds.start, seeds.start + 5 * len(seeds) // 2)
    independent = {
        "4 pieces, 2,000 rows": {"n": 2000, "n_pieces": 4},
        "3 intervals, 300 rows": {"n": 300, "n_pieces": 3, "n_coords": 1},
    }
    with ProcessPoolExecutor() as pool:
        table(pool, series_run, SERIES, many)
        table(pool, sites_run, {text: text for text in ("group(site)", "auto")}, many)
        table(pool, independent_run, independent, seeds)
        table(pool, spatial_run, SPATIAL, seeds)
