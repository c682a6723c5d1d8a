"""Mean squared error on held-out rows of real data, over five folds."""

import numpy as np
import peers
from common import FORMULAS, arguments, read, show

import segreg


def predictions(formula, train, test, others):
    result, plain = segreg.fit(formula, train), segreg.fit(formula, train, correlation=None)
    return {
        "segreg": result.predict(test),
        "segreg, shrunk": result.predict(test, shrink=True),
        "correlation=None": plain.predict(test),
        "The same, shrunk": plain.predict(test, shrink=True),
        "The same, unguarded": plain.predict(test, guard=False),
        "merge": segreg.fit(formula, train, method="merge").predict(test),
        "OLS": segreg.fit(formula, train, max_pieces=1, correlation=None).predict(test),
    } | {name: peer(formula, train, test) for name, peer in others.items()}


if __name__ == "__main__":
    options = arguments(__doc__, data=True, peers=True)
    others, lines = {} if options.no_peers else peers.installed(), []
    for name, formula in FORMULAS.items():
        data, errors = read(options.data, name), {}
        for fold, test in data.groupby("fold"):
            for model, fit in predictions(
                formula, data[data["fold"] != fold], test, others
            ).items():
                errors.setdefault(model, []).append(np.mean((fit - test[formula.split()[0]]) ** 2))
        lines.append({"Data": name} | {model: float(np.mean(e)) for model, e in errors.items()})
    show(lines)
