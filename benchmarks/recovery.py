"""Error against a known function, as a multiple of that of OLS on the true rectangles."""

import numpy as np
import peers
from common import arguments, oracle_error, show

import segreg
from segreg.datasets import make_piecewise

TRUTHS = {
    "16 random rectangles": {},
    "4x4 uneven checkerboard": {"layout": "checkerboard"},
    "Pinwheel of 5": {"layout": "pinwheel"},
    "12 boxes in 3 coordinates": {"n_pieces": 12, "n_coords": 3},
    "8 intervals": {"n_pieces": 8, "n_coords": 1, "n_regressors": 2},
    "The paper's faint 4x4 grid": {"layout": "grid"},
    "16 rectangles, 3 idle coordinates": {"idle": 3},
    "16 rectangles, n = 1,000,000": {"n": 1_000_000},
}
PEER_SEEDS = 2  # lmtree takes up to a minute a fit.


def simulate(seed, idle=0, **design):
    data, truth = make_piecewise(seed=seed, **design)
    extra = {f"u{j}": np.random.default_rng([seed, j + 1]).random(len(data)) for j in range(idle)}
    return data.assign(**extra), truth, truth.formula[:-1] + "".join(f", {u}" for u in extra) + ")"


def measure(design, seeds, others):
    ratios, right = {}, []
    for turn, seed in enumerate(seeds):
        data, truth, formula = simulate(seed, **design)
        result = segreg.fit(formula, data)
        fits = {"segreg": result.fittedvalues}
        if len(data) < 100_000:
            fits["merge"] = segreg.fit(formula, data, method="merge").fittedvalues
            if turn < PEER_SEEDS:
                fits |= {name: peer(formula, data, data) for name, peer in others.items()}
        oracle = oracle_error(data, truth)
        for name, fitted in fits.items():
            ratios.setdefault(name, []).append(np.mean((fitted - truth.mean) ** 2) / oracle)
        right.append(result.n_pieces == truth.n_pieces)
    means = {name: float(np.mean(values)) for name, values in ratios.items()}
    return {"True count": f"{np.mean(right):.0%}"} | means


if __name__ == "__main__":
    options = arguments(__doc__, peers=True, runs=10)
    others = {} if options.no_peers else peers.installed()
    show(
        [
            {"Truth": name} | measure(design, options.seeds, others)
            for name, design in TRUTHS.items()
        ]
    )
