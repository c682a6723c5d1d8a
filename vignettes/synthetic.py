# %% [markdown]
# # The paper's synthetic experiment
#
# The truth is constant on each of 16 pieces, a 4 by 4 grid in the first two of ten standard normal
# features. The constants are uniform on [0, 1] and the noise has variance 1, so the steps are
# faint. segreg is told which two features are the coordinates; CART may split on all ten. The error
# is against the true function, averaged over 20 trials.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import segreg

SIZES = [96, 160, 400, 640, 1120, 1600, 2400, 3200, 6400, 8000]
TRIALS = int(os.environ.get("TRIALS", 20))
FORMULA = "y ~ 1 | seg(x0, x1)"


def trial(n, seed, moved):
    """Fit every model once. Grid lines lie at quartiles, each moved by up to `moved`."""
    rng = np.random.default_rng([n, seed])
    data = pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("x")
    lines = np.array([0.25, 0.5, 0.75]) + rng.uniform(-moved, moved, (2, 3))
    column, row = (np.searchsorted(lines[j], data[f"x{j}"].rank(pct=True), "right") for j in (0, 1))
    truth = rng.random((4, 4))[column, row]
    features, data["y"] = data.copy(), truth + rng.standard_normal(n)

    fits = {
        f"merge, stop={s}": segreg.fit(FORMULA, data, method="merge", stop=s, sigma=1)
        for s in (2, 4, 8, 16)
    }
    fits["default"] = segreg.fit(FORMULA, data)
    fitted = {name: fit.fittedvalues for name, fit in fits.items()}
    for leaves in (16, 24):
        tree = DecisionTreeRegressor(max_leaf_nodes=leaves, random_state=0)
        fitted[f"CART, {leaves} leaves"] = tree.fit(features, data["y"]).predict(features)
    fitted["true partition"] = data["y"].groupby([column, row]).transform("mean")
    errors = {name: np.mean((values - truth) ** 2) for name, values in fitted.items()}
    errors["bound, stop=4"] = fits["merge, stop=4"].mse_bound().value
    return pd.DataFrame({"mse": errors, "pieces": {k: fit.n_pieces for k, fit in fits.items()}})


def experiment(moved):
    runs = {(n, seed): trial(n, seed, moved) for n in SIZES for seed in range(TRIALS)}
    runs = pd.concat(runs, names=["n", "seed", "model"])
    mse = runs["mse"].groupby(["n", "model"], sort=False).mean().unstack(sort=False)
    colours = [*plt.cm.Blues([0.4, 0.6, 0.8, 1.0]), "#D55E00", "#009E73", "#009E73", "k", "grey"]
    styles = ["o-"] * 4 + ["s-", "^--", "v--", "-", ":"]
    ax = plt.figure(figsize=(8.5, 4.8), layout="constrained").gca()
    mse.plot(ax=ax, loglog=True, color=colours, style=styles, markersize=4, ylabel="MSE")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    table = mse.loc[[400, 1600, 8000]].T.add_prefix("MSE at ").round(4)
    print(table.assign(pieces=runs["pieces"].groupby("model").mean().round(1)).to_string(na_rep=""))


# %% [markdown]
# ## Edges at the quartiles, as in the paper

# %%
experiment(moved=0)

# %% [markdown]
# The paper reports 11, 27, 59 and 113 pieces on average for these four values of `stop`, and the
# last column agrees. The best `stop` depends on n, and it beats both CARTs at every n. The default
# method chooses its own count, and stays near that best `stop`. On the smallest samples it even
# beats the true partition, because 16 noisy means are worse than one. The bound, with its constants
# set to 1, is far above every error.
#
# ## Edges off the grid
#
# Quartiles are exactly where merging is able to cut. Now each line is moved by up to a quarter of
# a cell.

# %%
experiment(moved=1 / 16)

# %% [markdown]
# Merging now levels off, and at n = 8000 every `stop` is behind CART with 16 leaves. The default
# does about as well as before.
