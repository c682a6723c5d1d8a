"""The default call on placebos, which have one true piece, and on twins with a real change."""

from functools import partial

import numpy as np
from common import fit, over, run_parts, share

from tests.placebos import (
    AREAS,
    IN_SPACE,
    MAP,
    SERIES,
    STATIONS,
    THRESHOLD,
    areas,
    cities,
    counties,
    dated,
    mapped,
    outcomes,
    staircase,
    state_panel,
    stations,
    stepped,
    turning,
)
from tests.seasons import FORMULA as BY_SEASON
from tests.seasons import seasons
from tests.untidy import NOISES, untidy


def two_seasons(seed, change):
    return seasons(seed, 2, step=change)


POISSON, BINOMIAL, BENDS = {"family": "poisson"}, {"family": "binomial"}, {"continuous": True}
# By name: the formula, the data, the twin's change, and the options that say what the model is.
DESIGNS = {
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
    "2,500 responses of 0 or 1, with a field": ("y ~ x | seg(lat, lon)", outcomes, 1.0, BINOMIAL),
    "3,000 counties, weighted": ("y ~ x + z | seg(a, b)", counties, 1.0, {"weights": "pop"}),
    "Seasons that wrap, with `cyclic`": (BY_SEASON, two_seasons, 0.8, {}),
}
STAIRCASES = [(12, 50, 1.0), (12, 50, 3.0), (30, 20, 2.0), (125, 40, 3.0)]


def counts(name, seed):
    formula, draw, change, options = DESIGNS[name]
    placebo, twin = (fit(formula, draw(seed, size), **options) for size in (0.0, change))
    return placebo.n_pieces == 1, twin.n_pieces == 2


def dependent(seeds):
    for name, (_, _, change, _) in DESIGNS.items():
        one, two = np.transpose(over(seeds, counts, name))
        yield {
            "Design": name,
            "The twin's change": change,
            "Placebo: one piece": share(one),
            "Twin: two pieces": share(two),
        }


def is_right(noise, model, change, seed):
    return fit(*untidy(seed, change, noise, model)).n_pieces == 1 + (change > 0)


def noises(seeds):
    changes = {"plain": (0, 0.3, 0.8), "field": (0, 0.5)}
    for noise in NOISES:
        yield {"Noise": noise} | {
            model: " / ".join(f"{np.mean(over(seeds, is_right, noise, model, c)):.0%}" for c in own)
            for model, own in changes.items()
        }


def steps_found(design, seed):
    return [fit(SERIES, staircase(seed, *design), correlation=c).n_pieces for c in ("auto", None)]


def staircases(seeds):
    for design in STAIRCASES:
        default, plain = np.mean(over(seeds[:10], steps_found, design), axis=0)
        line = dict(zip(("Steps", "Rows in each", "Sd of the means"), design, strict=True))
        yield line | {"Default": default, "`correlation=None`": plain}


if __name__ == "__main__":
    run_parts(__doc__, [dependent, noises, staircases], runs=40, first_seed=5000)
