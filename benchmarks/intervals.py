"""How often the default's 95% intervals cover, and how often its tests reject at 5%."""

from functools import partial

import numpy as np
from common import fit, over, run_parts, share

from segreg.datasets import make_piecewise
from tests.placebos import mapped
from tests.simulated import bent
from tests.untidy import covered, faint, random_slopes, untidy

FORMULA = "y ~ x | seg(a, b)"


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


def on_a_map(seed):
    return FORMULA, mapped(seed, n=300), {}


def covers_slope(draw, seed):
    formula, data, options = draw(seed)
    fits = (fit(formula, data, max_pieces=1, cov_type=k, **options) for k in ("nonrobust", None))
    return [lower < 1 < upper for lower, upper in (f.conf_int().loc[0, "x"] for f in fits)]


def slopes(seeds):
    cases = {f"Uneven, {n} rows": partial(uneven, "plain", n) for n in (100,)}
    cases["Uneven, in a field"] = partial(uneven, "field", 300)
    cases["A map of 300 rows"] = on_a_map
    for name, is_absorbed in (("absorb", True), ("group", False)):
        cases[f"Random slopes, {name}"] = partial(by_unit, is_absorbed, 30, 10)
    for name, draw in cases.items():
        classical, default = np.transpose(over(seeds, covers_slope, draw))
        yield {"Data": name, "nonrobust": share(classical), "Default": share(default)}


def differs(pieces, errors, seed):
    data = faint(seed, 2 * errors / np.sqrt(400), n=400)
    return fit(FORMULA, data, n_pieces=pieces).compare("x")["p_value"].min() < 0.05


def rejects(change, seed):
    return fit(FORMULA, faint(seed, change, n=400)).structure_test().pvalue < 0.05


def tests(seeds):
    cases = {
        "`compare()`, 3 pieces forced on noise": (differs, 3, 0),
        "`compare()`, a difference of 6 standard errors": (differs, 2, 6),
        "`structure_test()`, one true piece": (rejects, 0.0),
        "`structure_test()`, the same difference": (rejects, 0.6),
    }
    for name, case in cases.items():
        yield {"Test": name, "Rejects": share(over(seeds, *case))}


def of_boxes(seed):
    data, truth = make_piecewise(3000, seed=seed, n_pieces=4, n_regressors=2, sigma=3.0)
    result, new, hits = fit(truth.formula, data[:2000]), data[2000:], []
    for cut in result.cuts().itertuples():
        # The true cut is the face of the true piece that most of the rows above it are in.
        above = truth.labels[:2000][result.labels == cut.pieces_above[0]].mode()[0]
        hits.append(
            cut.lower <= truth.rectangles.loc[above, f"{cut.coordinate}_lower"] <= cut.upper
        )
    limits = result.predict(new, interval="prediction")
    return hits, new["y"].between(limits["lower"], limits["upper"]).tolist()


def of_bends(seed):
    data = bent(seed, 400, knots=(0.3, 0.65)).sample(frac=1, random_state=seed)
    result, new = fit("y ~ x | seg(x)", data[:200], continuous=True), data[200:]
    bends, limits = result.cuts(), result.predict(new, interval="prediction")
    hits = [((bends["lower"] <= at) & (at <= bends["upper"])).any() for at in (0.3, 0.65)]
    return hits, new["y"].between(limits["lower"], limits["upper"]).tolist()


def places(seeds):
    for name, draw in {"4 boxes": of_boxes, "3 lines that meet": of_bends}.items():
        hits, rows = map(np.concatenate, zip(*over(seeds, draw), strict=True))
        yield {"Truth": name, "Cuts": share(hits), "New rows": share(rows)}


if __name__ == "__main__":
    run_parts(__doc__, [cuts, slopes, places, tests], runs=200, first_seed=5000)
