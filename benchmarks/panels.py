"""Absorbed effects, and the tools for choosing and comparing pieces."""

import warnings
from functools import partial

import numpy as np
from common import ratio, run_parts, share

import segreg
from segreg.datasets import make_piecewise
from tests.helpers import fit_plain
from tests.simulated import panel

PANELS = {
    "200 units by 20 periods": {},
    "The same, two-way": {"two_way": True},
    "2,000 units by 4 periods": {"units": 2000, "periods": 4},
}


def formula(two_way=False, **_):
    return f"y ~ x + absorb({'unit, year' if two_way else 'unit'}) | seg(lat, lon, year)"


def counts(seeds):
    for name, design in PANELS.items():
        right = {
            label: share(
                [
                    fit_plain(formula(**design), panel(s, boxes=k, **design)).n_pieces == k
                    for s in seeds
                ]
            )
            for label, k in (("5 boxes: the true count", 5), ("One regime: one piece", 1))
        }
        yield {"Panel": name} | right


def comparing(seeds):
    """Two pieces differ in their intercepts, and have one slope."""
    for honest in (True, False):
        rejected = []
        for seed in range(seeds.start, seeds.start + 10 * len(seeds)):
            data, truth = make_piecewise(600, n_pieces=2, n_regressors=1, seed=seed)
            data["y"] += data["x1"] + 0.8 * truth.labels - truth.mean
            result = fit_plain(truth.formula, data, n_pieces=2, honest=honest, seed=seed)
            with warnings.catch_warnings(action="ignore"):
                rejected.append(result.compare("x1")["p_value"][0] < 0.05)
        yield {"honest": honest, "compare() rejects at 5%": share(rejected)}


def stability(seeds):
    for name, true in (("4 clear pieces", 4), ("4 pieces forced on noise", 1)):
        draws = (make_piecewise(2000, n_pieces=true, n_regressors=2, seed=s) for s in seeds[:3])
        found = [fit_plain(t.formula, d, n_pieces=4).stability(20)["jaccard"] for d, t in draws]
        yield {
            "Data": name,
            "Mean jaccard": np.mean(found),
            "Least": np.min(found),
            "Greatest": np.max(found),
        }


def speed(_):
    import pyfixest

    for two_way in (False, True):
        data, effects = panel(units=50_000, two_way=two_way), "unit + year" if two_way else "unit"
        peer = partial(pyfixest.feols, f"y ~ x | {effects}", data)
        yield timed(
            f"1,000,000 rows, absorb({effects})",
            partial(fit_plain, formula(two_way), data),
            "one feols",
            peer,
        )
    boston = segreg.datasets.load_boston(), "medv ~ rm + crim + ptratio | seg(lat, lon)"
    cases = {"Boston": boston}
    for n, axes, pieces in ((1000, 1, 6), (8000, 2, 6), (8000, 2, 16), (200_000, 2, 6)):
        data, truth = make_piecewise(n, n_pieces=pieces, n_coords=axes, n_regressors=2)
        cases[f"{n:,} rows, {pieces} pieces in {axes}-D"] = data, truth.formula
    for name, (data, text) in cases.items():
        once = partial(fit_plain, text, data)
        yield timed(f"path(10), {name}", once().path, "one fit", once)
    data, truth = make_piecewise(25_000)
    draws = [partial(fit_plain(truth.formula, data).stability, 400, n_jobs=j) for j in (2, 1)]
    yield timed("stability(400), 25,000 rows", draws[0], "one core", draws[1], 1)


def timed(task, ours, against, peer, repeats=5):
    taken, times = ratio(ours, peer, repeats)
    return {"Task": task, "Seconds": taken, "Against": against, "Ratio": times}


if __name__ == "__main__":
    run_parts(__doc__, [counts, comparing, stability, speed], runs=100)
