"""Options used together: placebos and their twins, and speed beside pyfixest and dummies."""

import warnings
from functools import partial

import numpy as np
from common import ratio, run_parts, seconds, share

from tests.helpers import fit_plain
from tests.simulated import MIXES, mixed_panel, panel

SHAPES = {"50 by 30": (50, 30), "300 by 5": (300, 5)}


def placebos(seeds):
    """One regime, and a twin whose slope rises by 1 halfway."""
    for name, options in MIXES.items():
        line = {"Mix": name}
        for label, (units, periods) in SHAPES.items():
            draws = (mixed_panel(name, seed, 0.0, units, periods) for seed in seeds)
            fits = [fit_plain(*draw, **options) for draw in draws]
            line[f"One piece, {label}"] = share([fit.n_pieces == 1 for fit in fits])
            limits = [fit.conf_int().loc[0, "x"] for fit in fits if fit.n_pieces == 1]
            line[f"Slope covered, {label}"] = share([low <= 0.3 <= high for low, high in limits])
        twins = (mixed_panel(name, seed, 1.0) for seed in seeds[: len(seeds) // 2])
        line["Twin: two pieces"] = share([fit_plain(*t, **options).n_pieces == 2 for t in twins])
        yield line


def speed(_):
    import pyfixest

    data = panel(units=50_000)
    data["y"] = np.random.default_rng(0).poisson(np.exp(0.15 * data["y"]))
    ours = partial(fit_plain, "y ~ x + absorb(unit) | seg(lat, lon, year)", data, family="poisson")
    taken, times = ratio(ours, partial(pyfixest.fepois, "y ~ x | unit", data), 3)
    yield {"Task": "1,000,000 counts, 50,000 units", "Seconds": taken, "Times one fepois": times}

    formula, data = mixed_panel("absorb, correlation", change=1.0)
    dummies = formula.replace("absorb(unit, year)", "shared(C(unit) + C(year))")
    ours, twin = (
        partial(fit_plain, text, data, **MIXES["absorb, correlation"])
        for text in (formula, dummies)
    )
    ours()
    yield {
        "Task": "50 units by 30 periods, two-way, in a field",
        "Seconds": seconds(ours),
        "Times its twin with dummies": ratio(ours, twin, 1)[1],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # The bias of a binomial with few periods.
    run_parts(__doc__, [placebos, speed], runs=100)
