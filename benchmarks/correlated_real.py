"""Correlated errors on real data, beside R's nlme, GPBoost and ruptures' PELT."""

import importlib.util
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from common import FORMULAS, arguments, read, show

import segreg

MARGIN = 5
HELD_OUT = {
    "boston": "medv ~ rm + crim + ptratio + lstat | seg(lat, lon)",
    "california": FORMULAS["california"],
}
NLME = {
    "lake_huron": ("level ~ year", "year", "field(year)", "corExp(form = ~year, nugget = TRUE)"),
    "orthodont": (
        "distance ~ age + Sex",
        "age",
        "group(Subject)",
        "corCompSymm(form = ~1 | Subject)",
    ),
    "seatbelts": ("drivers ~ petrol", "t", "field(t)", "corExp(form = ~t, nugget = TRUE)"),
}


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


def breaks(data, **options):
    labels = segreg.fit("y ~ 1 | seg(t)", data, **options).labels
    return (np.flatnonzero(np.diff(labels)) + 1).tolist()


def pelt(data):
    """PELT on the standardised series, with a penalty of 3 log n."""
    import ruptures

    y = ((data["y"] - data["y"].mean()) / data["y"].std()).to_numpy()
    return ruptures.Pelt("l2", jump=1).fit_predict(y, 3 * np.log(len(y)))[:-1]


def marked_series(folder, with_peers):
    methods = {"No breaks": lambda data: [], "segreg": breaks}
    methods["correlation=None"] = lambda data: breaks(data, correlation=None)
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


def beside_nlme(folder):
    lines = []
    for name, (terms, coordinate, correlation, structure) in NLME.items():
        path = (folder / f"{name}.csv").resolve()
        script = (
            f"fit <- nlme::gls({terms}, read.csv('{path}'), nlme::{structure});"
            "write.csv(summary(fit)$tTable, 'table.csv')"
        )
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run(["Rscript", "-e", script], cwd=scratch, check=True, capture_output=True)
            theirs = pd.read_csv(Path(scratch, "table.csv"))
        formula = f"{terms} | seg({coordinate})"
        ours = segreg.fit(
            formula, pd.read_csv(path), correlation=correlation, max_pieces=1, cov_type="nonrobust"
        ).tidy()
        away = ((ours["estimate"] - theirs["Value"]) / theirs["Std.Error"]).abs().max()
        ratio = (ours["std_error"] / theirs["Std.Error"] - 1).abs().max()
        lines.append({"Data": name, "correlation": correlation, "Coefficients, in errors": away})
        lines[-1]["Standard errors"] = f"{ratio:.2%}"
    show(lines)


def held_out(folder, with_peers):
    lines = []
    for name, formula in HELD_OUT.items():
        data, errors = read(folder, name), []
        for fold, test in data.groupby("fold"):
            train, y = data[data["fold"] != fold], test[formula.split()[0]]
            result = segreg.fit(formula, train)
            fits = {
                "segreg": result.predict(test),
                "segreg, shrunk": result.predict(test, shrink=True),
            }
            plain = segreg.fit(formula, train, correlation=None)
            fits["correlation=None, shrunk"] = plain.predict(test, shrink=True)
            if with_peers and importlib.util.find_spec("gpboost"):
                fits["GPBoost"] = peers.gpboost(formula, train, test)
            errors.append({model: np.mean((fit - y) ** 2) for model, fit in fits.items()})
            errors[-1]["Pieces"] = result.n_pieces
        lines.append({"Data": name} | pd.DataFrame(errors).mean().to_dict())
    show(lines)


if __name__ == "__main__":
    options = arguments(__doc__, data=True, peers=True)
    if shutil.which("Rscript") and not options.no_peers:
        beside_nlme(options.data)
    marked_series(options.data, not options.no_peers)
    held_out(options.data, not options.no_peers)
