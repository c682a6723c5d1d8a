"""The heuristics of the models beyond least squares: how to take each out, and data to judge it on.

A design returns a fit's error for a seed. That is its deviance where the count is given, and
otherwise the error in the count plus the share of rows in a wrong piece.
"""

import warnings
from contextlib import nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import segreg
from segreg.datasets import make_piecewise
from tests.helpers import autoregressive, repeated_sites
from tests.placebos import BY_UNIT, IN_SPACE, state_panel
from tests.simulated import bent, in_family, mixed_panel, panel

fit = partial(segreg.fit, n_jobs=1, correlation=None)


def error(result, truth):
    table = pd.crosstab(result.labels.to_numpy(), np.asarray(truth))
    misplaced = 1 - min(table.max(axis=0).sum(), table.max(axis=1).sum()) / result.nobs
    return abs(table.shape[0] - table.shape[1]) + misplaced


def of_family(family, seed, n=1500, pieces=6, **design):
    data, formula = in_family(family, seed, n, pieces, **design)
    return error(fit(formula, data, family=family), data["box"])


def of_panel(seed, **design):
    data, factors = panel(seed, **design), "unit, year" if design.get("two_way") else "unit"
    return error(fit(f"y ~ x + absorb({factors}) | seg(lat, lon, year)", data), data["box"])


def short_binary_panel(seed):
    formula, data = mixed_panel("absorb, binomial", seed, 0.0, 600, 3)
    return fit(formula, data, family="binomial", penalty=0.7).n_pieces - 1


def with_shared(seed, n=600, pieces=6, noise="normal", given=False, **options):
    data, truth = make_piecewise(n, n_pieces=pieces, n_regressors=1, seed=seed)
    rng = np.random.default_rng([seed, 1])
    noises = {
        "normal": rng.standard_normal(n),
        "slight": 0.02 * rng.standard_normal(n),
        "codes": np.where(rng.random(n) < 0.05, -999, rng.standard_normal(n)),
    }
    data["z"] = 3 * data["s1"] + 0.3 * rng.standard_normal(n)
    data["y"] = truth.mean + data["z"] + noises[noise]
    result = fit(
        "y ~ x1 + shared(z) | seg(s1, s2)", data, n_pieces=pieces if given else None, **options
    )
    return result.deviance if given else error(result, truth.labels)


def levels_beside_a_walk(seed):
    rng, t = np.random.default_rng(seed), np.arange(60)
    walk = np.cumsum(rng.standard_normal(60))
    y = 0.5 * walk + np.repeat(rng.standard_normal(4), 15) + 0.7 * rng.standard_normal(60)
    return fit("y ~ shared(w) | seg(t)", {"t": t, "w": walk, "y": y}, n_pieces=4).deviance


def series(seed, rho=0.8, jump=0.0, shocks=None, width=1e-9):
    data, rng, t = autoregressive(rho, seed), np.random.default_rng(seed), np.arange(300)
    if shocks == "heavy":
        data["y"] = rng.standard_t(2, 300).cumsum()
    elif shocks == "growing":
        data["y"] = (rng.standard_normal(300) * np.where(t > 240, 6, 1)).cumsum()
    data["y"] += jump * np.tanh((t - 129.5) / width) / 2
    return error(fit("y ~ 1 | seg(t)", data, correlation="field(t)"), (t >= 130) & (jump > 0))


def in_a_field(seed, pieces=5, regressors=1):
    design = {"n_pieces": pieces, "n_regressors": regressors, "noise_range": 0.1}
    data, truth = make_piecewise(600, seed=seed, **design)
    if not regressors:
        data["y"] += 3 * truth.labels - truth.mean
    return error(fit(truth.formula, data, correlation="field(s1, s2)"), truth.labels)


def drifting_sites(seed, change=0.0, drift=0.4):
    data, rng = repeated_sites(seed, 60), np.random.default_rng([seed, 1])
    regime = (2 * (data["a"] > 0.5) + (data["b"] > 0.5)) * (change > 0)
    data["y"] += (rng.normal(0, drift, 60).repeat(20) + change * regime) * data["x"]
    return error(fit("y ~ x | seg(a, b)", data, correlation="group(site)"), regime)


def free_bends(seed, knots=(), slopes=(1.0,), rho=None, shared=False):
    data = bent(seed, 150, knots, slopes).sort_values("x", ignore_index=True)
    rng, formula = np.random.default_rng([seed, 1]), "y ~ x | seg(x)"
    if rho:
        data["y"] = data["mean"] + lfilter([0.05], [1, -rho], rng.standard_normal(150))
    if shared:
        data["z"] = data["mean"] + 0.05 * rng.standard_normal(150)
        formula = "y ~ x + shared(z) | seg(x)"
    result = fit(formula, data, continuous=True, correlation="field(x)" if rho else None)
    return abs(result.n_pieces - len(slopes))


def clustered(seed, change=0.0, **design):
    data = state_panel(seed, change, **design)
    return error(fit(IN_SPACE, data, **BY_UNIT), data["changed"] & (change > 0))


def random_levels(seed):
    data, rng = repeated_sites(seed, 60), np.random.default_rng([seed, 1])
    data["y"] += (data["a"] > 0.5) * 0.6 * data["x"] + 0.8 * rng.standard_normal(len(data))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
    return error(fit("y ~ x | seg(a, b)", data, **options), data["a"] > 0.5)


CLUSTERED = {"random levels": random_levels, "20 units": partial(clustered, change=1.0, units=20)}
BOXES = {
    "counts": partial(of_family, "poisson"),
    "outcomes": partial(of_family, "binomial", n=2500),
    "panel": partial(of_panel, units=80, periods=12),
    "shared": with_shared,
    "shared, little noise": partial(with_shared, pieces=10, noise="slight"),
    "field": in_a_field,
}
GIVEN = {
    "given boxes": partial(with_shared, n=300, given=True),
    "given levels": levels_beside_a_walk,
}
PANELS = {
    "panel": BOXES["panel"],
    "two-way panel": partial(of_panel, units=80, periods=12, two_way=True),
    "short panel": partial(of_panel, units=400, periods=3),
}
FEW_OUTCOMES = {
    "outcomes": BOXES["outcomes"],
    "few outcomes": partial(of_family, "binomial", n=400, pieces=3, spread=2.0),
    "codes": partial(with_shared, noise="codes", loss="huber"),
}
FIELDS = {
    "field": in_a_field,
    "levels in a field": partial(in_a_field, pieces=3, regressors=0),
    "persistent series": partial(series, rho=0.95),
    "series with a jump": partial(series, jump=3.0),
}
SITES = {
    "drifting slopes": drifting_sites,
    "regimes of sites": partial(drifting_sites, change=0.15, drift=0.0),
    "regimes that drift": partial(drifting_sites, change=0.8, drift=0.2),
}
JUMP = {"knots": (0.48, 0.52), "slopes": (0.0, 10.0, 0.0)}
ZIGZAG = {"knots": (0.2, 0.4, 0.6, 0.8), "slopes": (1.0, -1.0, 1.0, -1.0, 1.0)}
FREE_BENDS = {
    "a jump": partial(free_bends, **JUMP),
    "a zigzag": partial(free_bends, **ZIGZAG),
    "a zigzag, shared": partial(free_bends, **ZIGZAG, shared=True),
}


def unchanged(self, fit):
    return fit


def as_they_are(self, x):
    return self.base.decorrelate(x)


def nothing(*_):
    return iter(())


# By name: what is replaced in segreg, by what, and the designs that it could affect.
HEURISTICS = {
    "Exchanging cuts": ("selection.box_moves.ExactMoves.swap", unchanged, GIVEN),
    "Optimism": ("selection.box_moves.OPTIMISM", 1.0, BOXES),
    "Sweeping a face": ("selection.box_moves._faces", nothing, {"long panel": of_panel}),
    "Terms less their effects": (
        "covariance.fixed_effects.Profiled.stand_ins",
        as_they_are,
        PANELS,
    ),
    "Larger pieces of weak rows": ("selection.boxes.tuning.WEAK_ROWS", 1.0, FEW_OUTCOMES),
    "The bias of a binomial's effects": (
        "model.losses.Deviance.incidental_bias",
        lambda *_: 1.0,
        {"short binary panel": short_binary_panel},
    ),
    "Starting over-cut": ("selection.boxes.CorrelatedBoxLayout.draft", unchanged, FIELDS),
    "Starting again from one piece": (
        "selection.driver.Driver._has_a_rival",
        lambda *_: False,
        FIELDS | {"a persistent line": partial(free_bends, rho=0.9)},
    ),
    "Weighting places": (
        "model.heterogeneity.local_weights",
        lambda *_: None,
        {
            "growing shocks": partial(series, shocks="growing"),
            "a jump before growing shocks": partial(series, shocks="growing", jump=12.0),
        },
    ),
    "Normal scores": (
        "selection.driver.normal_scores",
        lambda _: None,
        {
            "heavy shocks": partial(series, shocks="heavy"),
            "series with a jump": FIELDS["series with a jump"],
        },
    ),
    "Allowing for drift": ("model.heterogeneity.dispersion", lambda _: 1.0, SITES),
    "Gradual steps": (
        "selection.boxes.cut_gradual_steps",
        lambda fit, *_: fit,
        {
            "a gradual step": partial(series, jump=40.0, width=12),
            "a random walk": partial(series, rho=1.0),
        },
    ),
    "Searching the slopes alone": ("selection.boxes.MINOR_LEVELS", 0.0, CLUSTERED),
    "Looking ahead": ("selection.hinges.LOOK_AHEAD", 1, FREE_BENDS),
}


def error_of(design, seed, without=None):
    """Return a design's error, with one heuristic taken out or none."""
    hook = nullcontext()
    if without:
        target, stand_in, _ = HEURISTICS[without]
        hook = patch(f"segreg.{target}", stand_in)
    with hook, warnings.catch_warnings(action="ignore"):
        return float(design(seed))


def is_clearly_lower(one, other, design):
    is_deviance = design in GIVEN
    return one < other * (1 - 1e-5) if is_deviance else one < other - 0.01
