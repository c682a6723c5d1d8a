"""Regimes whose shapes are no rectangles, with a known truth."""

import numpy as np
import pandas as pd

from tests.placebos import smooth_field

TERMS = ["x1", "x2", "x3"]
FORMULA = "y ~ x1 + x2 + x3 | seg(a, b)"
SHAPES = {
    "An L": lambda a, b: (a > 0.5) & (b > 0.5),
    "An island": lambda a, b: (abs(a - 0.5) < 0.25) & (abs(b - 0.5) < 0.25),
    "A disc": lambda a, b: np.hypot(a - 0.5, b - 0.5) < 0.3,
    "A diagonal": lambda a, b: a > b,
    "Six boxes": lambda a, b: 2 * (3 * a).astype(int) + (b > 0.5),
    "One regime": lambda a, b: a < 0,
}


def shaped(shape, seed, n=4000, kind="plain"):
    """Return rows with their true `regime` and `mean`, and the coefficients by regime.

    The `kind` is "plain", "field" or "counts".
    """
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=TERMS)
    data["a"], data["b"] = rng.random((2, n))
    regime = np.asarray(SHAPES[shape](data["a"].to_numpy(), data["b"].to_numpy()), int)
    coefficients = rng.normal(0, 0.7, (regime.max() + 1, 4))
    if kind == "counts":  # Each row then says about as much as a Gaussian one.
        coefficients = coefficients / 3 + [2.2, 0, 0, 0]
    mean = np.einsum("ij,ij->i", np.c_[np.ones(n), data[TERMS]], coefficients[regime])
    y = rng.poisson(np.exp(mean)) if kind == "counts" else mean + rng.normal(size=n)
    if kind == "field":
        y = y + smooth_field(rng, data[["a", "b"]].to_numpy(), 0.1)
    return data.assign(y=y, regime=regime, mean=mean), coefficients
