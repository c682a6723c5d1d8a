"""The call with no options on untidy noise: its pieces, its intervals, its tests and its notes."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import run_parts, share

import segreg
from tests.untidy import (
    NOISES,
    beside_a_loud_stretch,
    covered,
    faint,
    pulse,
    random_slopes,
    untidy,
    with_cause,
)

fit = partial(segreg.fit, n_jobs=1, progress=False)
FORMULA = "y ~ x | seg(a, b)"


def over(seeds, function, *given):
    with ProcessPoolExecutor() as pool:
        return list(pool.map(partial(function, *given), seeds, chunksize=5))


def is_right(noise, model, change, seed):
    return fit(*untidy(seed, change, noise, model)).n_pieces == 1 + (change > 0)


def counts(seeds):
    changes = {"plain": (0, 0.3, 0.8), "absorbed": (0, 0.3, 0.8), "field": (0, 0.5)}
    for noise in NOISES:
        yield {"Noise": noise} | {
            model: " / ".join(f"{np.mean(over(seeds, is_right, noise, model, c)):.0%}" for c in own)
            for model, own in changes.items()
        }


def has_cuts(draw, expected, seed):
    positions = fit("y ~ 1 | seg(t)", draw(seed)).cuts()["position"].tolist()
    return len(positions) == len(expected) and np.allclose(positions, expected, atol=1)


def series(seeds):
    cases = {"A step beside a loud stretch": (beside_a_loud_stretch, [99.5])}
    for width, height in ((2, 50), (3, 5), (4, 5), (5, 4)):
        cuts = [79.5, 79.5 + width] if width > 2 else []
        cases[f"{width} rows, {height} sd"] = partial(pulse, width=width, height=height), cuts
    for name, case in cases.items():
        yield {"Series": name, "Right": share(over(seeds, has_cuts, *case))}


def beside_cuts(change, strips, n, seed):
    data = faint(seed, change, strips, n)
    default, classical = (fit(FORMULA, data, cov_type=kind) for kind in (None, "nonrobust"))
    widths = (default.bse / classical.bse).to_numpy().mean()
    return default.n_pieces > 1, covered(classical, data), covered(default, data), widths


def cuts(seeds):
    for case in ((0.27, 2, 600), (0.42, 2, 600), (0.55, 6, 1200), (1.2, 2, 600)):
        runs = [run for run in over(seeds, beside_cuts, *case) if run[0]]
        _, classical, default, widths = zip(*runs, strict=True)
        yield {
            "Change, strips, rows": case,
            "Found": f"{len(runs) / len(seeds):.0%}",
            "nonrobust": share(np.concatenate(classical)),
            "Default": share(np.concatenate(default)),
            "Width": float(np.mean(widths)),
            "lm's table": share(np.isclose(widths, 1)),
        }


def uneven(model, n, seed):
    return *untidy(seed, 0.0, "Proportional to x", model, n), {}


def by_unit(is_absorbed, units, rows, seed):
    formula = f"y ~ x{' + absorb(unit)' * is_absorbed} | seg(a)"
    options = {} if is_absorbed else {"correlation": "group(unit)"}
    return formula, random_slopes(seed, units, rows), options


def covers_slope(draw, seed):
    formula, data, options = draw(seed)
    fits = (fit(formula, data, max_pieces=1, cov_type=k, **options) for k in ("nonrobust", None))
    return [lower < 1 < upper for lower, upper in (f.conf_int().loc[0, "x"] for f in fits)]


def slopes(seeds):
    cases = {f"Uneven, {n} rows": partial(uneven, "plain", n) for n in (100, 300)}
    cases |= {f"Uneven, {model}": partial(uneven, model, 300) for model in ("absorbed", "field")}
    for name, is_absorbed in (("absorb", True), ("group", False)):
        for size in ((30, 10), (8, 40)):
            cases[f"Random slopes, {name}, {size}"] = partial(by_unit, is_absorbed, *size)
    for name, draw in cases.items():
        classical, default = np.transpose(over(seeds, covers_slope, draw))
        yield {"Data": name, "nonrobust": share(classical), "Default": share(default)}


def differs(pieces, errors, seed):
    data = faint(seed, 2 * errors / np.sqrt(400), n=400)
    return fit(FORMULA, data, n_pieces=pieces).compare("x")["p_value"].min() < 0.05


def comparisons(seeds):
    for case in ((2, 0), (3, 0), (5, 0), (2, 6)):
        yield {"Pieces, standard errors": case, "Rejects": share(over(seeds, differs, *case))}


def names_a_rival(cause, size, seed):
    result = fit(FORMULA, with_cause(seed, cause, size))
    return result.n_pieces > 1, "One piece with" in str(result.summary())


def rivals(seeds):
    sizes = {"curve": (0.15, 0.5), "gradual": (0.5, 1.5), "step": (0.3, 0.8)}
    for cause, size in ((cause, size) for cause, own in sizes.items() for size in own):
        named = [named for is_cut, named in over(seeds, names_a_rival, cause, size) if is_cut]
        yield {"Cause": cause, "Size": size, "Cut": len(named), "Named": sum(named)}


if __name__ == "__main__":
    run_parts(__doc__, [counts, series, cuts, slopes, comparisons, rivals], runs=40)
