"""How often 95% intervals cover, and how often the structure test rejects, by simulation."""

import numpy as np
from common import arguments, show
from one_regime import NOISES, one_regime

from segreg.datasets import make_piecewise
from tests.helpers import fit_plain

SETTINGS = {
    "Clear jumps": ({"n_pieces": 4}, {}),
    "Weak jumps": ({"n_pieces": 4, "sigma": 7.0}, {}),
    "One regime, penalty=0.3": ({"n_pieces": 1}, {"penalty": 0.3}),
}


def best_linear_fits(result, population, truth):
    """Return what each piece's coefficients estimate: OLS of the true function on many rows."""
    x = np.column_stack([np.ones(len(population)), population[truth.params.columns[1:]]])
    pieces = population.groupby(result.locate(population)).indices
    return np.array([np.linalg.lstsq(x[rows], truth.mean[rows])[0] for rows in pieces.values()])


def coefficients(seeds):
    lines = []
    for name, (design, options) in SETTINGS.items():
        hits, pieces = {True: [], False: []}, []
        for seed in seeds:
            data, truth = make_piecewise(2000, n_regressors=2, seed=seed, **design)
            population = make_piecewise(100_000, n_regressors=2, seed=seed, **design)
            for honest, found in hits.items():
                result = fit_plain(truth.formula, data, honest=honest, seed=seed, **options)
                target, limits = best_linear_fits(result, *population).ravel(), result.conf_int()
                found += list((limits["lower"] <= target) & (target <= limits["upper"]))
                pieces += [result.n_pieces] * honest
        shares = {"Honest": f"{np.mean(hits[True]):.1%}", "Ordinary": f"{np.mean(hits[False]):.1%}"}
        lines.append({"Coefficients": name, "Honest pieces": float(np.mean(pieces))} | shares)
    show(lines)


def cuts_and_predictions(seeds):
    lines = []
    for axes, sigma in ((1, 1.0), (2, 1.0), (2, 3.0)):
        cuts, new_rows = [], []
        for seed in seeds:
            design = {"n_pieces": 4, "n_coords": axes, "n_regressors": 2, "sigma": sigma}
            data, truth = make_piecewise(3000, seed=seed, **design)
            result, new = fit_plain(truth.formula, data[:2000]), data[2000:]
            for cut in result.cuts().itertuples():
                # The true cut is the face of the true piece that most of the rows above it are in.
                above = truth.labels[:2000][result.labels == cut.pieces_above[0]].mode()[0]
                face = truth.rectangles.loc[above, f"{cut.coordinate}_lower"]
                cuts.append(cut.lower <= face <= cut.upper)
            limits = result.predict(new, interval="prediction")
            new_rows.append(new["y"].between(limits["lower"], limits["upper"]).mean())
        shares = {"Cuts": f"{np.mean(cuts):.1%}", "Predictions": f"{np.mean(new_rows):.1%}"}
        lines.append({"Coordinates": axes, "Noise": sigma} | shares)
    show(lines)


def rejections(seeds):
    def rate(draws):
        tests = [fit_plain(*draw, max_pieces=1).structure_test() for draw in draws]
        return f"{np.mean([test.pvalue <= 0.05 for test in tests]):.1%}"

    lines = []
    for n in (200, 1000):
        lines.append({"Rows": n} | {k: rate(one_regime(n, k, s) for s in seeds) for k in NOISES})
        boards = (make_piecewise(n, layout="checkerboard", seed=seed) for seed in seeds[:100])
        lines[-1]["Checkerboard"] = rate((truth.formula, data) for data, truth in boards)
    show(lines)


if __name__ == "__main__":
    seeds = arguments(__doc__, runs=500).seeds
    coefficients(seeds)
    cuts_and_predictions(seeds)
    rejections(seeds)
