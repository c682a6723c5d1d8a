"""Regimes of several shapes: agreement with the truth, error, coverage and time."""

import time
import warnings

import numpy as np
from common import run_parts, share
from sklearn.metrics import adjusted_rand_score

from tests.helpers import fit_plain
from tests.shapes import FORMULA, SHAPES, TERMS, shaped

OPTIONS = {"plain": {}, "field": {"correlation": "field(a, b)"}, "counts": {"family": "poisson"}}


def timed(data, **options):
    start = time.perf_counter()
    return fit_plain(FORMULA, data, **options), time.perf_counter() - start


def covered(result, data, coefficients):
    """Return the share of slopes whose interval holds that of their regime's commonest truth."""
    rows, limits, hits = result.augment(), result.conf_int(), []
    truths = data["regime"][rows.index].groupby(rows["regime"]).agg(lambda own: own.mode()[0])
    for regime, truth in truths.items():
        own = limits.loc[result.regimes.eq(regime).idxmax()].loc[TERMS]
        slopes = coefficients[truth, 1:]
        hits += list((own["lower"] <= slopes) & (slopes <= own["upper"]))
    return np.mean(hits)


def measured(shape, seed, kind):
    data, coefficients = shaped(shape, seed, kind=kind)
    plain, plain_time = timed(data, **OPTIONS[kind])
    tied, tied_time = timed(data, regimes=True, **OPTIONS[kind])
    errors = [r.predict(field=False, scale="link") - data["mean"] for r in (tied, plain)]
    honest = np.nan
    if kind != "field":
        honest = covered(
            timed(data, regimes=True, honest=True, **OPTIONS[kind])[0], data, coefficients
        )
    return (
        plain.n_pieces,
        tied.n_pieces,
        adjusted_rand_score(data["regime"], tied.regimes[tied.labels]),
        np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2),
        tied_time / plain_time,
        tied.n_regimes == len(coefficients),
        covered(tied, data, coefficients),
        honest,
    )


def lines(kind, seeds):
    measured("An L", 0, kind)
    for shape in SHAPES:
        found = np.array([measured(shape, seed, kind) for seed in seeds], float).T
        medians = "Plain pieces", "Pieces", "Agreement", "Error / plain", "Time / plain"
        line = {kind: shape} | dict(zip(medians, np.median(found[:5], axis=1), strict=True))
        shares = "True count", "Slopes covered", "With honest"
        yield (
            line
            | {"Mean agreement": found[2].mean()}
            | dict(zip(shares, map(share, found[5:]), strict=True))
        )


def plain(seeds):
    return lines("plain", seeds)


def field(seeds):
    return lines("field", seeds)


def counts(seeds):
    return lines("counts", seeds)


def skater(seeds):
    """Run spreg's Skater regression, which is told the count, on each row's 8 nearest."""
    import libpysal
    import spreg

    for shape in list(SHAPES)[:4]:
        agreements, start = [], time.perf_counter()
        for seed in seeds[:3]:
            data = shaped(shape, seed)[0]
            weights = libpysal.weights.KNN(data[["a", "b"]].to_numpy(), 8).symmetrize()
            y, x = data[["y"]].to_numpy(), data[TERMS].to_numpy()
            model = {"reg": spreg.OLS, "y": y, "x": x}
            found = spreg.Skater_reg().fit(2, weights, np.c_[y, x], model, quorum=100)
            agreements.append(adjusted_rand_score(data["regime"], found.current_labels_))
        seconds = (time.perf_counter() - start) / len(agreements)
        yield {"Skater": shape, "Agreement": float(np.median(agreements)), "Seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, [plain, field, counts, skater], runs=40)
