"""What each heuristic of the search is worth: the same fits, with it taken out."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
from common import FORMULAS, arguments, oracle_error, read, show
from recovery import TRUTHS, simulate

from tests.helpers import fit_plain

REFINE = "segreg.search.refine."


def unchanged(rows, tiling, *_):
    return tiling


WITHOUT = {
    "Nothing": None,
    "Aligning": ("refiner.align", unchanged),
    "Turning junctions": ("refiner.turn_junctions", unchanged),
    "Pruning": ("refiner.prune", unchanged),
    "The test against one piece": ("refiner.wald", lambda *_: np.inf),
    "Dropping slivers": ("fuse._drop_slivers", unchanged),
    "Making neighbours flush": ("fuse.move_face", lambda *_: False),
    "Optimism": ("refiner.tuning.OPTIMISM", 1.0),
    "Grids of one axis": ("grids.tuning.FINE_AXIS", np.inf),
}
LAYOUTS = {name: design for name, design in TRUTHS.items() if "n" not in design} | {
    "Noisy rectangles": {"sigma": 4.0},
    "Noisy checkerboard": {"layout": "checkerboard", "sigma": 3.0},
    "30 constants": {"n_pieces": 30, "n_regressors": 0, "n": 4000},
    "Few rows": {"n": 600, "n_pieces": 6, "n_regressors": 1, "sigma": 0.3},
    "A faint 3x3x3 grid": {"layout": "grid", "n_pieces": 27, "n_coords": 3},
    "Heavy tails": {"n": 2000, "n_pieces": 4, "tails": 3},
}
# Here the error is the share of runs with a wrong number of pieces, over ten times the seeds.
COUNTED = {
    "No noise": {"n": 1500, "sigma": 0.0},
    "No noise, a checkerboard": {"n": 1000, "sigma": 0.0, "layout": "checkerboard", "n_pieces": 9},
    "No noise, 60 pieces": {"n": 6000, "sigma": 0.0, "n_pieces": 60, "n_regressors": 1},
    "Little noise, constants": {"n": 1000, "sigma": 0.05, "n_pieces": 8, "n_regressors": 0},
    "One piece, heavy tails": {"n": 200, "n_pieces": 1, "tails": 3},
    "One piece, few rows": {"n": 60, "n_pieces": 1, "n_regressors": 0},
    "A thin strip": {"n": 3000, "n_pieces": 1, "n_regressors": 1, "strip": 1.5},
}


def fits(seeds, tails=None, strip=0.0, **design):
    for seed in seeds:
        data, truth, formula = simulate(seed, **design)
        rng = np.random.default_rng([seed, 1])
        if tails:
            data["y"] = truth.mean + rng.standard_t(tails, len(data))
        data["y"] += strip * (np.abs(data["s1"] - rng.uniform(0.2, 0.8)) < 0.005)
        yield fit_plain(formula, data, n_jobs=1), data, truth, truth.n_pieces + 2 * bool(strip)


def recovery_errors(seeds, **design):
    for result, data, truth, _ in fits(seeds, **design):
        yield np.mean((result.fittedvalues - truth.mean) ** 2) / oracle_error(data, truth)


def held_out_errors(formula, data):
    for fold, test in data.groupby("fold"):
        result = fit_plain(formula, data[data["fold"] != fold], n_jobs=1)
        yield np.mean((result.predict(test) - test[formula.split()[0]]) ** 2)


def measure(name, seeds, folder):
    hook = WITHOUT[name]
    with patch(REFINE + hook[0], hook[1]) if hook else nullcontext():
        errors = {key: list(recovery_errors(seeds, **design)) for key, design in LAYOUTS.items()}
        many = range(seeds.start, seeds.start + 10 * len(seeds))
        for key, design in COUNTED.items():
            errors[key] = [found.n_pieces != true for found, _, _, true in fits(many, **design)]
        for key, formula in FORMULAS.items():
            errors[key] = list(held_out_errors(formula, read(folder, key)))
    return errors


if __name__ == "__main__":
    options = arguments(__doc__, data=True, runs=10)
    with ProcessPoolExecutor() as pool:
        run = partial(measure, seeds=options.seeds, folder=options.data)
        whole, *others = pool.map(run, WITHOUT)
    lines = []
    for key, base in whole.items():
        lines.append({"Data": key, "Error": float(np.mean(base))})
        for name, errors in zip(list(WITHOUT)[1:], others, strict=True):
            changed = int((~np.isclose(errors[key], base)).sum())
            if changed:
                lines[-1][name] = f"{np.mean(errors[key]):.3g} ({changed})"
    show(lines)
