"""Other regression trees, as functions of (formula, train, test) that return predictions.

All but lmtree may split on, and regress on, every column of the formula.
"""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.tree import DecisionTreeRegressor


def matrices(formula, train, test):
    response, *names = dict.fromkeys(re.findall(r"[a-z]\w*", formula.replace("seg(", "(")))
    return train[names].astype(float), train[response], test[names].astype(float)


def cart(formula, train, test):
    """CART, its size chosen by five-fold cross-validation."""
    x, y, new = matrices(formula, train, test)
    sizes = {"max_leaf_nodes": [2**power for power in range(2, 11)]}
    folds = KFold(5, shuffle=True, random_state=0)
    search = GridSearchCV(DecisionTreeRegressor(random_state=0), sizes, cv=folds)
    return search.fit(x, y).predict(new)


def lightgbm(formula, train, test, **options):
    """LightGBM's linear trees; by default, 100 boosted ones."""
    from lightgbm import LGBMRegressor

    x, y, new = matrices(formula, train, test)
    return LGBMRegressor(linear_tree=True, verbose=-1, **options).fit(x, y).predict(new)


def cubist(formula, train, test):
    from cubist import Cubist

    x, y, new = matrices(formula, train, test)
    return Cubist().fit(x, y).predict(new)


def pilot(formula, train, test):
    """PILOT, from the fast-model-trees package."""
    from pilot import PILOT

    x, y, new = matrices(formula, train, test)
    return PILOT().train(x, y).predict(new)


def lmtree(formula, train, test):
    """R's partykit."""
    terms, coordinates = formula.removesuffix(")").split("seg(")
    script = (
        f"fit <- partykit::lmtree({terms}{coordinates.replace(',', ' +')}, read.csv('train.csv'));"
        "writeLines(format(predict(fit, read.csv('test.csv')), digits = 15), 'fit.txt')"
    )
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"))
        test.to_csv(Path(folder, "test.csv"))
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "fit.txt"))


def gpboost(formula, train, test):
    """GPBoost: the formula's linear terms, and an exponential field over its coordinates."""
    from gpboost import GPModel

    (response, *terms), places = (re.findall(r"[a-z]\w*", part) for part in formula.split("seg("))
    x, new = (np.column_stack([np.ones(len(d)), d[terms]]) for d in (train, test))
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 15}
    model = GPModel(gp_coords=train[places].to_numpy(), **options)
    model.fit(train[response].to_numpy(), x)
    return model.predict(gp_coords_pred=test[places].to_numpy(), X_pred=new)["mu"]


def mgwr(formula, train, test):
    """Geographically weighted regression, with its bandwidth chosen by AICc."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    (response, *terms), places = (re.findall(r"[a-z]\w*", part) for part in formula.split("seg("))
    known = train[places].to_numpy(), train[[response]].to_numpy(), train[terms].to_numpy()
    model = GWR(*known, Sel_BW(*known).search())
    return model.predict(test[places].to_numpy(), test[terms].to_numpy()).predictions.ravel()


def installed():
    """Return the peers that can run here, and name those that cannot."""
    check = ["Rscript", "-e", "library(partykit)"]
    has_r = shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode
    peers = {
        "CART": (cart, True),
        "LightGBM": (lightgbm, importlib.util.find_spec("lightgbm")),
        "Cubist": (cubist, importlib.util.find_spec("cubist")),
        "PILOT": (pilot, importlib.util.find_spec("pilot")),
        "lmtree": (lmtree, has_r),
    }
    if absent := [name for name, (_, present) in peers.items() if not present]:
        print("Not installed, so left out:", ", ".join(absent))
    return {name: function for name, (function, present) in peers.items() if present}
