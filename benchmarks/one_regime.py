"""How often one piece comes back when one linear model holds everywhere."""

import numpy as np
from common import arguments, show

import segreg
from segreg.datasets import make_piecewise

NOISES = {
    "Gaussian": lambda rng, s: rng.standard_normal(len(s)),
    "t(3)": lambda rng, s: rng.standard_t(3, len(s)),
    "Tripling smoothly": lambda rng, s: rng.standard_normal(len(s)) * (1 + 2 * s),
    "Tripling in a step": lambda rng, s: rng.standard_normal(len(s)) * (1 + 2 * (s > 0.5)),
}


def one_regime(n, noise, seed, **design):
    data, truth = make_piecewise(n, n_pieces=1, seed=seed, **design)
    data["y"] = truth.mean + NOISES[noise](np.random.default_rng([seed, 1]), data["s1"])
    return truth.formula, data


def over_cut(seeds):
    """Show how often real pieces come back cut too finely."""
    designs = {
        "6 pieces, 4,000 rows": {"n": 4000, "n_pieces": 6, "n_regressors": 2},
        "4 intervals, 1,000 rows": {"n": 1000, "n_pieces": 4, "n_coords": 1, "n_regressors": 1},
        "4 levels, 2,000 rows": {"n": 2000, "n_pieces": 4, "n_regressors": 0},
    }
    lines = []
    for name, design in designs.items():
        lines.append({"Truth": name})
        for kind, noise in NOISES.items():
            extra = []
            for seed in seeds:
                data, truth = make_piecewise(seed=seed, **design)
                data["y"] = truth.mean + noise(np.random.default_rng([seed, 1]), data["s1"])
                extra.append(segreg.fit(truth.formula, data).n_pieces > truth.n_pieces)
            lines[-1][kind] = f"{np.mean(extra):.1%}"
    show(lines)


if __name__ == "__main__":
    seeds, lines = arguments(__doc__, runs=200).seeds, []
    shapes = [(200, 2, 3), (1000, 2, 3), (20_000, 2, 3), (200, 1, 0), (1000, 1, 1), (200, 2, 0)]
    for n, axes, regressors in shapes:
        lines.append({"Rows": n, "Coordinates": axes, "Regressors": regressors})
        for noise in NOISES:
            draws = (one_regime(n, noise, s, n_coords=axes, n_regressors=regressors) for s in seeds)
            lines[-1][noise] = f"{np.mean([segreg.fit(*d).n_pieces == 1 for d in draws]):.1%}"
    show(lines)
    over_cut(seeds[: len(seeds) // 2])
