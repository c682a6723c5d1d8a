"""Counts, proportions and Huber's loss, against a known truth."""

import warnings

import numpy as np
import pandas as pd
from common import ratio, run_parts, share

from segreg.datasets import make_piecewise
from tests.helpers import fit_plain
from tests.simulated import in_family

ONE_REGIME = {
    "Binomial": ("binomial", {}),
    "Binomial, a rate of 2%": ("binomial", {"level": -3.9, "spread": 0.1}),
    "Poisson": ("poisson", {}),
    "Poisson, a mean of 0.1": ("poisson", {"level": -2.3, "spread": 0.1}),
    "Overdispersed, quasipoisson": ("quasipoisson", {"level": 1.0}),
    "Gamma": ("gamma", {}),
}


def recovery(seeds):
    """Squared error in the linear predictor, against that of the same model on the true boxes."""
    for family in ("binomial", "poisson"):
        right, errors = [], []
        for seed in seeds[: len(seeds) // 2]:
            data, formula = in_family(family, seed)
            result = fit_plain(formula, data, family=family)
            oracle = pd.concat(
                fit_plain(formula, rows, family=family, n_pieces=1).predict(scale="link")
                for _, rows in data.groupby("box")
            )
            right.append(result.n_pieces == 6)
            errors.append(
                [np.mean((e - data["eta"]) ** 2) for e in (result.predict(scale="link"), oracle)]
            )
        ours, best = np.transpose(errors)
        yield {
            "Family": family,
            "The true count": share(right),
            "Error over the oracle's, by run": np.mean(ours / best),
            "Of all runs together": ours.sum() / best.sum(),
        }


def one_regime(seeds):
    for name, (family, design) in ONE_REGIME.items():
        line = {"One piece comes back": name}
        for n in (500, 4000):
            draws = (in_family(family, seed, n, 1, **design) for seed in seeds)
            line[f"{n:,} rows"] = share(
                [fit_plain(f, d, family=family).n_pieces == 1 for d, f in draws]
            )
        yield line


def step(seeds):
    t, found = np.arange(500), []
    for seed in seeds:
        y = np.random.default_rng(seed).random(500) < np.where(t < 250, 0.02, 0.3)
        found.append(fit_plain("y ~ 1 | seg(t)", {"t": t, "y": y}, family="binomial").n_pieces)
    yield {
        "A rate from 0.02 to 0.3": "500 rows",
        "2 pieces": share(np.equal(found, 2)),
        "More": share(np.greater(found, 2)),
    }


def huber(seeds):
    for pieces, regressors in ((6, 2), (16, 5)):
        errors = []
        for seed in seeds[: len(seeds) // 10]:
            data, truth = make_piecewise(n_pieces=pieces, n_regressors=regressors, seed=seed)
            dirty = data.assign(
                y=data["y"].mask(np.random.default_rng([seed, 1]).random(len(data)) < 0.02, -999)
            )
            fits = ((data, None), (dirty, "huber"), (dirty, None))
            errors.append(
                [
                    np.mean((fit_plain(truth.formula, d, loss=k).fittedvalues - truth.mean) ** 2)
                    for d, k in fits
                ]
            )
        clean, robust, plain = np.mean(errors, axis=0)
        yield {
            "2% at -999": f"{pieces} pieces",
            "Huber": robust / clean,
            "Least squares": plain / clean,
        }


def speed(_):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    data, formula = in_family("poisson", n=1_000_000)
    taken, times = ratio(
        lambda: fit_plain(formula, data, family="poisson"),
        lambda: smf.glm(formula.split("|")[0], data, family=sm.families.Poisson()).fit(),
        5,
    )
    yield {"Task": "1,000,000 counts", "Seconds": taken, "Times one GLM": times}


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # Rare events leave some pieces all zeros.
    run_parts(__doc__, [recovery, one_regime, step, huber, speed], runs=100)
