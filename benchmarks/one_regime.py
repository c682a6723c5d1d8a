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


if __name__ == "__main__":
    seeds, lines = arguments(__doc__, runs=200).seeds, []
    shapes = [(200, 2, 3), (1000, 2, 3), (20_000, 2, 3), (200, 1, 0), (1000, 1, 1), (200, 2, 0)]
    for n, axes, regressors in shapes:
        lines.append({"Rows": n, "Coordinates": axes, "Regressors": regressors})
        for noise in NOISES:
            draws = (one_regime(n, noise, s, n_coords=axes, n_regressors=regressors) for s in seeds)
            lines[-1][noise] = f"{np.mean([segreg.fit(*d).n_pieces == 1 for d in draws]):.1%}"
    show(lines)
