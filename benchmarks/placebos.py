"""Dependent errors and wrong weights: placebos, their twins, and real breaks that are faint."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import statsmodels.formula.api as smf
from common import arguments, read, share, show

import segreg
from tests.placebos import (
    AREAS,
    BY_UNIT,
    IN_SPACE,
    MAP,
    SERIES,
    STATIONS,
    THRESHOLD,
    TWO_WAY,
    areas,
    cities,
    counties,
    dated,
    mapped,
    persistent,
    series,
    shocked_panel,
    staircase,
    state_panel,
    stations,
    stepped,
    turning,
)

fit = partial(segreg.fit, n_jobs=1)
HOMICIDE = "HR90 ~ RD90 + PS90 + UE90 + DV90 + MA90"
WARMING = "value ~ year | seg(year)"


def hac(**keywords):
    return {"cov_type": "HAC", "cov_kwds": keywords}


def panel(formula=IN_SPACE, options=BY_UNIT, pieces=2, **design):
    return formula, partial(state_panel, **design), options, pieces


# By name: the formula, the data, the options, and the twin's pieces.
DESIGNS = {
    "50 units by 30 periods": panel(),
    "The same, changed in a quadrant": panel(pieces=3, where="a > 0.5 and year >= 15"),
    "The same, with no cov_type": panel(options={}),
    "20 units": panel(units=20),
    "2,000 units by 8 periods": panel(units=2000, periods=8),
    "Unbalanced, with uneven noise": panel(unbalanced=True),
    "A random walk within units": panel(rho=1),
    "Poisson counts": panel(options=BY_UNIT | {"family": "poisson"}, family="poisson"),
    "Newey-West within units": panel(options=hac(maxlags=4, time="year", groups="unit")),
    "A threshold in a persistent q": panel(THRESHOLD, where="q > 0"),
    "Two-way clusters, nothing absorbed": ("y ~ x | seg(q)", shocked_panel, TWO_WAY, 2),
    "Driscoll-Kraay, nothing absorbed": (
        "y ~ x | seg(q, year)",
        partial(shocked_panel, rho=0.4),
        hac(maxlags=2, time="year"),
        2,
    ),
    "One series under HAC": ("y ~ 1 | seg(t)", series, hac(maxlags=5), 2),
    "Population weights": ("y ~ x + z | seg(a, b)", counties, {"weights": "pop"}, 2),
}
POISSON, BENDS = {"family": "poisson"}, {"continuous": True}
# By name: the formula, the data, the twin's change, and the options that say what the model is.
UNAIDED = {
    "A field that is 70% of the noise, 2,000 rows": (MAP, mapped, 0.5, {}),
    "The same, 10% of it": (MAP, partial(mapped, share=0.1), 0.5, {}),
    "The same, 70%, 10,000 rows": (MAP, partial(mapped, n=10_000), 0.3, {}),
    "The same, 3%, 10,000 rows": (MAP, partial(mapped, n=10_000, share=0.03), 0.3, {}),
    "A map of 300 rows": (MAP, partial(mapped, n=300), 1.0, {}),
    "A map of 150 rows": (MAP, partial(mapped, n=150), 1.5, {}),
    "AR(0.5), 500 rows": (SERIES, partial(stepped, rho=0.5), 2.0, {}),
    "AR(0.9), 500 rows": (SERIES, partial(stepped, rho=0.9), 4.0, {}),
    "A random walk, 500 rows": (SERIES, partial(stepped, rho=1), 8.0, {}),
    "AR(0.5), 100 rows": (SERIES, partial(stepped, n=100, rho=0.5), 3.0, {}),
    "AR(0.9), 100 rows": (SERIES, partial(stepped, n=100, rho=0.9), 4.0, {}),
    "The same, half of it white noise": (
        SERIES,
        partial(stepped, n=100, rho=0.9, nugget=0.5),
        4.0,
        {},
    ),
    "A random walk, as lines that meet": ("y ~ t | seg(t)", turning, 1.4, BENDS),
    "A bend in x, in a dated frame": ("y ~ x | seg(x)", dated, 1.5, BENDS),
    "Five cities by 300 days": ("y ~ x | seg(date, city)", cities, 0.6, {}),
    "25 stations by 50 days": (STATIONS, partial(stations, count=25, days=50), 0.6, {}),
    "A panel, in space and time": (IN_SPACE, state_panel, 1.0, {}),
    "A panel's threshold": (THRESHOLD, partial(state_panel, where="q > 0"), 1.0, {}),
    "Counts in 800 areas": (AREAS, areas, 0.4, POISSON),
    "Overdispersed counts, with no field": (AREAS, partial(areas, sd=0, own=0.5), 0.4, POISSON),
}
STAIRCASES = [(12, 50, 1.0), (12, 50, 3.0), (30, 20, 2.0), (125, 40, 3.0), (500, 10, 5.0)]
COVERED = {
    "50 units, in q": ("q", {"where": "q > 0"}),
    "The same, a faint change": ("q", {"where": "q > 0", "change": 0.35}),
    "20 units, in q": ("q", {"where": "q > 0", "units": 20}),
    "2,000 units, in q": ("q", {"where": "q > 0", "units": 2000, "periods": 8}),
    "Unbalanced, in q": ("q", {"where": "q > 0", "unbalanced": True}),
    "A random walk, in q": ("q", {"where": "q > 0", "rho": 1}),
    "Poisson counts, in q": ("q", {"where": "q > 0", "family": "poisson"}),
    "50 units, between units": ("a", {"where": "a > 0.5"}),
    "50 units, in time": ("year", {"where": "year > 14.5"}),
}


def unaided_counts(name, seed):
    formula, draw, change, options = UNAIDED[name]
    placebo, twin = (fit(formula, draw(seed, size), **options) for size in (0.0, change))
    return placebo.n_pieces == 1, twin.n_pieces == 2


def unaided(pool, options):
    for name in UNAIDED:
        one, right = np.transpose(list(pool.map(partial(unaided_counts, name), options.seeds)))
        yield {"Design": name, "Placebo: one piece": share(one), "Twin: two pieces": share(right)}


def steps_found(design, seed):
    return [fit(SERIES, staircase(seed, *design), correlation=c).n_pieces for c in ("auto", None)]


def staircases(pool, options):
    for design in STAIRCASES:
        seeds = options.seeds if design[0] < 100 else options.seeds[:10]
        default, plain = np.mean(list(pool.map(partial(steps_found, design), seeds)), axis=0)
        yield dict(zip(("Steps", "Rows in each", "Sd of the means"), design, strict=True)) | {
            "Default": default,
            "correlation=None": plain,
            "Share": f"{default / plain:.0%}",
        }


def counts_of(name, seed):
    formula, draw, options, pieces = DESIGNS[name]
    placebo, twin = (fit(formula, draw(seed, change), **options) for change in (0.0, 1.0))
    return placebo.n_pieces == 1, twin.n_pieces == pieces


def invented(pool, options):
    for name in DESIGNS:
        one, right = np.transpose(list(pool.map(partial(counts_of, name), options.seeds)))
        yield {"Design": name, "Placebo: one piece": share(one), "Twin: true count": share(right)}


def covered(name, seed):
    axis, design = COVERED[name]
    formula, true = f"y ~ x + absorb(unit, year) | seg({axis})", float(design["where"].split()[-1])
    design = {"change": 1.0} | design
    data, truth = state_panel(seed, **design), [0.3, 0.3 + design["change"]]
    result = fit(
        formula, data, n_pieces=2, family=design.get("family"), correlation=None, **BY_UNIT
    )
    cut, limits = result.cuts().loc[0], result.conf_int().xs("x", level="term")
    slopes = (limits["lower"] <= truth) & (limits["upper"] >= truth)
    return cut["lower"] <= true <= cut["upper"], slopes.mean()


def coverage(pool, options):
    for name in COVERED:
        cuts, slopes = np.transpose(list(pool.map(partial(covered, name), options.seeds)))
        yield {"Threshold": name, "Cut covered": share(cuts), "Slopes covered": share(slopes)}


def produc_placebo(folder, seed):
    """The two-way fit, plus whole states' residuals, shuffled and with random signs."""
    data, rng = read(folder, "produc").sort_values(["state", "year"]), np.random.default_rng(seed)
    null = smf.ols("lgsp ~ lpcap + lpc + lemp + unemp + C(state) + C(year)", data).fit()
    errors = null.resid.to_numpy().reshape(48, -1)[rng.permutation(48)]
    data["lgsp"] = null.fittedvalues + (errors * rng.choice([-1, 1], (48, 1))).ravel()
    formula = "lgsp ~ lpcap + shared(lpc + lemp + unemp) + absorb(state, year) | seg(lpcap)"
    return fit(formula, data, cov_type="cluster", cov_kwds={"groups": "state"}).n_pieces == 1


def homicide_placebo(folder, seed):
    data = read(folder, "homicide")
    noise = np.sqrt(9 + 2e5 / data["PO90"]) * np.random.default_rng(seed).normal(size=len(data))
    data["HR90"] = smf.ols(HOMICIDE, data).fit().fittedvalues + noise
    return fit(f"{HOMICIDE} | seg(lon, lat)", data, weights="PO90").n_pieces == 1


def warming(pieces, rho, folder, seed):
    """The best curve of so many pieces, plus noise as large as that around the best of four."""
    data = read(folder, "gistemp")
    curve, best = (
        fit(WARMING, data, continuous=True, n_pieces=k, correlation=None) for k in (pieces, 4)
    )
    noise = best.sigma * persistent(np.random.default_rng(seed), rho, len(data))
    data["value"] = curve.fittedvalues + noise
    return fit(WARMING, data, continuous=True).n_pieces == pieces


def like_real_data(pool, options):
    designs = {
        "Produc, with states' residuals shuffled": produc_placebo,
        "US counties' homicide, weighted by population": homicide_placebo,
        "The warming trend's three bends, plus AR(0.33)": partial(warming, 4, 0.33),
        "Its one line, plus AR(0.33)": partial(warming, 1, 0.33),
        "Its one line, plus AR(0.8)": partial(warming, 1, 0.8),
    }
    for name, is_right in designs.items():
        right = list(pool.map(partial(is_right, options.data), options.seeds))
        yield {"Simulated from": name, "True count": share(right)}


def published(_, options):
    hansen = "i ~ 0 + cf + shared(q + I(q**2) + I(q**3) + d + q:d) + absorb(firm) | seg(d)"
    growth = "gdpGrowth ~ logGDP60 + Inv_GDP + popGrowth + School | seg(GDP60)"
    calls = [
        ("gistemp", WARMING, {"continuous": True}),
        ("homicide", f"{HOMICIDE} | seg(SOUTH)", {"correlation": "field(lon, lat)"}),
        ("durlauf_johnson", growth, {"n_pieces": 2, "correlation": None}),
        ("hansen_invest", hansen, {"n_pieces": 3, "min_size": 0.01, "correlation": None}),
        ("hansen_invest", hansen, {}),
    ]
    for name, formula, given in calls:
        result = fit(formula, read(options.data, name), **given)
        yield {
            "Data": name,
            "Options": str(given),
            "Cuts": ", ".join(f"{cut:.4g}" for cut in result.cuts()["position"]),
            "Rows": str(result.rectangles["nobs"].tolist()),
            "Deviance": f"{result.deviance:.7g}",
        }


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (unaided, staircases, invented, coverage, like_real_data, published)
    }
    options = arguments(__doc__, data=True, runs=100, parts=parts)
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor() as pool:
        for name in options.only:
            show(list(parts[name](pool, options)))
