"""Real data: the error on held-out rows, and the breaks that people marked in twelve series."""

import importlib.util
import json

import numpy as np
import pandas as pd
import peers
from common import FORMULAS, arguments, read, show

import segreg


def predictions(formula, train, test, others):
    result, plain = segreg.fit(formula, train), segreg.fit(formula, train, correlation=None)
    return {
        "segreg": result.predict(test),
        "segreg, shrunk": result.predict(test, shrink=True),
        "correlation=None": plain.predict(test),
        "merge": segreg.fit(formula, train, method="merge").predict(test),
        "OLS": segreg.fit(formula, train, max_pieces=1, correlation=None).predict(test),
    } | {name: peer(formula, train, test) for name, peer in others.items()}


MARGIN = 5


def covering(true, found, n):
    """Return the covering of van den Burg and Williams: each true stretch's best overlap."""
    (a, b), (c, d) = (np.array([[0, *breaks], [*breaks, n]]) for breaks in (true, found))
    shared = (np.minimum(b[:, None], d) - np.maximum(a[:, None], c)).clip(0)
    union = np.maximum(b[:, None], d) - np.minimum(a[:, None], c)
    return (b - a) @ (shared / union).max(axis=1) / n


def f1(marks, found):
    """Return their F1. Row 0 counts as a break, and each break found can match only once."""

    def matched(true):
        left = {0, *found}
        for at in sorted(true):
            if near := [other for other in left if abs(other - at) <= MARGIN]:
                left.remove(min(near, key=lambda other: abs(other - at)))
        return len(found) + 1 - len(left)

    precision = matched({0}.union(*marks)) / (len(found) + 1)
    recall = np.mean([matched({0, *own}) / len({0, *own}) for own in marks])
    return 2 * precision * recall / (precision + recall)


def breaks(data):
    labels = segreg.fit("y ~ 1 | seg(t)", data).labels
    return (np.flatnonzero(np.diff(labels)) + 1).tolist()


def pelt(data):
    """PELT on the standardised series, with a penalty of 3 log n."""
    import ruptures

    y = ((data["y"] - data["y"].mean()) / data["y"].std()).to_numpy()
    return ruptures.Pelt("l2", jump=1).fit_predict(y, 3 * np.log(len(y)))[:-1]


def marked_series(folder, with_peers):
    methods = {"No breaks": lambda data: [], "segreg": breaks}
    if with_peers and importlib.util.find_spec("ruptures"):
        methods["PELT"] = pelt
    marked, lines = json.loads((folder / "series_breaks.json").read_text()), []
    for method, find in methods.items():
        scores = []
        for name, data in pd.read_csv(folder / "series.csv").groupby("name"):
            found, marks = find(data), list(marked[name].values())
            scores.append(
                [np.mean([covering(m, found, len(data)) for m in marks]), f1(marks, found)]
            )
        lines.append(
            {"Method": method} | dict(zip(("Covering", "F1"), np.mean(scores, 0), strict=True))
        )
    show(lines)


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
    marked_series(options.data, not options.no_peers)
