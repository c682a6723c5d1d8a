# %% [markdown]
# # Boston housing: the paper
#
# Diakonikolas, Li and Voloshinov (arXiv:2003.11086) report three fits to these data, each beside
# a CART of as many leaves. `method="merge"` is their algorithm. Their linear fits use all 13
# classic regressors and no intercept. One of those, `b`, encodes an assumption about race and house
# prices that is widely criticised; it is used here only to reproduce their figures. The response is
# capped at 50.

# %%
import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

import segreg

boston = segreg.datasets.load_boston()
classic = list(boston.columns.drop(["town", "lon", "lat", "medv"]))
terms = " + ".join(classic)
models = {
    "constant": ("medv ~ 1 | seg(lstat, rm)", {"sigma": 4, "stop": 4}),
    "linear, 2 coordinates": (f"medv ~ 0 + {terms} | seg(lstat, rm)", {"sigma": 2, "stop": 3}),
    "linear, 3 coordinates": (f"medv ~ 0 + {terms} | seg(lstat, rm, dis)", {"sigma": 2, "stop": 3}),
}


def mse(predicted, rows):
    return np.mean((predicted - rows["medv"]) ** 2)


def cart(train, leaves):
    tree = DecisionTreeRegressor(max_leaf_nodes=leaves, random_state=0)
    return tree.fit(train[classic], train["medv"])


# %% [markdown]
# ## Training error, as published

# %%
published = {"merge, paper": [19.242, 5.464, 4.303], "CART, paper": [6.155, 8.615, 6.779]}
fits = {name: segreg.fit(f, boston, method="merge", **o) for name, (f, o) in models.items()}
table = pd.DataFrame(published, index=list(models))
table["merge, here"] = [mse(fit.fittedvalues, boston) for fit in fits.values()]
table["pieces"] = [fit.n_pieces for fit in fits.values()]
table["CART, here"] = [
    mse(cart(boston, k).predict(boston[classic]), boston) for k in table["pieces"]
]
print(table[["pieces", "merge, paper", "merge, here", "CART, paper", "CART, here"]].round(3))
fits["constant"].plot()

# %% [markdown]
# The merging figures agree with the paper's to every digit printed.
#
# ## Held-out error
#
# The paper reports training error only, and a linear piece has 13 coefficients where a CART leaf
# has one. So here are the same models on rows that they have not seen, over five folds, beside the
# default method and one OLS.

# %%
errors = []
for _, test in boston.groupby(np.random.default_rng(1).permutation(len(boston)) % 5):
    train = boston.drop(test.index)
    ols = segreg.fit(f"medv ~ {terms} | seg(rm)", train, max_pieces=1, correlation=None)
    for name, (formula, options) in models.items():
        merged = segreg.fit(formula, train, method="merge", **options)
        refined = segreg.fit(formula.replace("0 + ", ""), train)
        predictions = {
            "merge, unguarded": merged.predict(test, guard=False),
            "merge": merged.predict(test),
            "refine": refined.predict(test),
            "refine, shrunk": refined.predict(test, shrink=True),
            "CART": cart(train, merged.n_pieces).predict(test[classic]),
            "one OLS": ols.predict(test),
        }
        errors.append({"model": name} | {k: mse(p, test) for k, p in predictions.items()})
print(pd.DataFrame(errors).groupby("model").mean().round(1))

# %% [markdown]
# The paper's ranking does not survive. Its linear fits extrapolate wildly on a few held-out rows,
# and with the guard they still do no better than CART. The default method is ahead of merging for
# the linear models, and further ahead when shrunk. Constant pieces in two coordinates gain little
# on one OLS. With only 506 rows, these figures move by several units from one split to another;
# the [benchmarks](../benchmarks.md#real-data) use other folds.
