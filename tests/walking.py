"""Fit random options to awkward frames: `python -m tests.walking FIRST_SEED COUNT`.

Only `SegregError` may be raised, only our own warnings given, and a few identities must hold.
"""

import pickle
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import segreg

CORRELATIONS = [
    *("auto", "auto", "field(t)", "field(t, s)", "field(t, by=site)", "group(site)"),
    *("group(site) + group(year)", "group(site) + field(s, year)", "field(s) + field(year)"),
    *("field(s) + group(site) + field(t, s)", "group(year) + nugget"),
]
ERRORS = [
    {"cov_type": "HC1"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
    {"cov_type": "cluster", "cov_kwds": {"groups": ["site", "year"]}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 1, "time": "year"}},
]
SPOILERS = {
    "gaps": lambda d, rng: d.mask(rng.random(d.shape) < 0.03),
    "ties": lambda d, rng: d.assign(t=d["t"].round(1), x=d["x"].round(), y=d["y"].round()),
    "a constant term": lambda d, rng: d.assign(x=2.0),
    "a constant response": lambda d, rng: d.assign(y=1.0),
    "zeros on one side": lambda d, rng: d.assign(y=d["y"].where(d["t"] > 0.4, 0)),
    "a code": lambda d, rng: d.assign(y=d["y"].mask(np.arange(len(d)) == 2, 9999)),
    "large units": lambda d, rng: d.assign(x=d["x"] * 1e11, s=d["s"] * 1e9),
    "small units": lambda d, rng: d.assign(x=d["x"] * 1e-11, t=d["t"] * 1e-9),
    "lone sites": lambda d, rng: d.assign(site=d["site"].mask(d["x"] > 0, d["x"].rank() + 99)),
    "blocks": lambda d, rng: d.assign(year=d["year"] + 10 * (d["site"] % 2)),
    "copies": lambda d, rng: pd.concat([d, d[::2]], ignore_index=True),
    "idle rows": lambda d, rng: d.assign(w=d["w"] * (rng.random(len(d)) < 0.7)),
}


def case(seed, any_layout=True):
    """Return a formula, a frame and options."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    n = one_of(12, 24, 40, 90, 200)
    site, family = rng.integers(0, n // 6, n), one_of(*[None] * 5, "poisson", "binomial", "gamma")
    data = pd.DataFrame({"site": site, "s": rng.random(n)[site], "year": rng.integers(0, 5, n)})
    data = data.assign(t=rng.random(n), x=rng.normal(size=n), w=rng.integers(1, 4, n))
    eta = data["x"] * np.sign(data["t"] - 0.5) + np.cos(site) + rng.normal(0, 0.3, n)
    data["y"] = {
        None: eta,
        "poisson": rng.poisson(np.exp(eta)),
        "binomial": 1.0 * (rng.logistic(size=n) < eta),
        "gamma": rng.gamma(4, np.exp(eta)),
    }[family]
    for name in rng.choice(list(SPOILERS), rng.integers(3), replace=False):
        data = SPOILERS[name](data, rng)
    if any_layout and seed % 3 == 0:  # Dates that no formula reads, some of them missing.
        days = pd.to_timedelta(data["site"] + data["t"].rank() % (1 + seed % 2), "D")
        data["date"] = (pd.Timestamp("2020-01-01") + days).mask(data.index % 11 == seed % 15)
    if family == "poisson":
        family = one_of("poisson", "quasipoisson", "negativebinomial", "negativebinomial")
    options = {"family": family} if family else one_of({}, {}, {}, {"loss": "huber"})
    terms, coordinates = one_of("1", "x", "x", "0 + x"), one_of("t", "t, s", "s, year", "site, t")
    if rng.random() < 0.15:
        terms, coordinates, options["continuous"] = "t", "t", True
    terms += one_of("", "", "", " + shared(C(site))", " + absorb(site)", " + absorb(site, year)")
    if rng.random() < 0.5 and "loss" not in options:
        options |= {"correlation": one_of(*CORRELATIONS)} | one_of({}, {}, {}, ERRORS[2])
    else:
        options |= one_of({}, {}, {"honest": True}, *ERRORS)
    options |= one_of({}, {}, {"weights": "w"}) | one_of({}, {}, {"n_pieces": 2}, {"penalty": 0.3})
    layout = (
        one_of(*["search"] * 3, "regimes", "regimes", "cuts", "cuts", "both")
        if any_layout
        else None
    )
    if layout in ("cuts", "both"):
        for name in ("n_pieces", "penalty", "honest"):
            options.pop(name, None)
        name = coordinates.split(", ")[-1]
        options["cuts"] = {name: data[name].quantile(one_of([0.5], [0.3, 0.6])).tolist()}
    if "continuous" in options and any_layout:
        options["flat"] = one_of(None, None, "first", "last")
    elif layout in ("regimes", "both"):
        options["regimes"] = True
    return f"y ~ {terms} | seg({coordinates})", data, options


def _predictions_hold(result, rows):
    assert np.isfinite(result.fittedvalues).all()
    assert_allclose(result.predict(rows, field=False), result.fittedvalues, 1e-6, 1e-6)
    for kind in ("confidence", "prediction"):
        found = result.predict(rows, interval=kind)
        assert found["fit"].notna().all()
        assert not (found["lower"] > found["upper"] + 1e-9 * found["upper"].abs()).any()


def _copies_agree(result, rows):
    with tempfile.TemporaryDirectory() as folder:
        result.save(f"{folder}/model.json", data=True)
        try:
            copies = segreg.load(f"{folder}/model.json"), pickle.loads(pickle.dumps(result))
        except segreg.SegregError as error:
            raise AssertionError(error) from None
    new = rows.assign(year=rows["year"].to_numpy()[::-1], t=rows["t"].to_numpy()[::-1])
    for other in copies:
        assert str(other.summary()) == str(result.summary())
        found, expected = (r.predict(new, interval="prediction") for r in (other, result))
        assert_allclose(found, expected, 1e-6, 1e-9)


def _inference_holds(result, _):
    cuts = result.cuts().dropna()
    assert ((cuts["lower"] <= cuts["position"]) & (cuts["position"] <= cuts["upper"])).all()
    errors = np.sqrt(np.diag(result.cov_params()).clip(0))
    rounding = max(1e-6 * np.nanmax(errors, initial=0), 1e-100)  # An exact fit's are only that.
    assert_allclose(errors, result.bse.to_numpy().ravel(), 1e-4, rounding)
    test = result.structure_test()
    assert 0 <= test.pvalue <= 1 or test.df is not None
    assert result.params.groupby(result.regimes).nunique().le(1).all().all()
    assert result.rectangles["nobs"].tolist() == np.bincount(result.labels).tolist()


CHECKS = [
    _predictions_hold,
    _copies_agree,
    _inference_holds,
    lambda result, rows: (result.diagnostics(), result.predict(rows, shrink=True)),
    lambda result, rows: (result.tidy(True, exponentiate=True), result.percent_change()),
    lambda result, rows: result.compare(result.params.columns[0]),
    lambda result, rows: [piece.result.params for piece in result.pieces[:3]],
]


def walk(seed, any_layout=True):
    """Raise at the first fault of one case. Tell whether it was fitted, and not refused."""
    formula, data, options = case(seed, any_layout)
    before, result = data.copy(), None
    with warnings.catch_warnings(record=True, action="always") as caught:
        with suppress(segreg.SegregError):
            result = segreg.fit(formula, data, n_jobs=1, **options)
        for check in CHECKS if result else ():
            with suppress(segreg.SegregError):
                check(result, data.loc[result.labels.index])
    # Ours point at their caller.
    leaked = {(w.filename, w.lineno, str(w.message)) for w in caught if w.filename != __file__}
    assert not leaked, leaked
    pd.testing.assert_frame_equal(data, before)
    return result is not None


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    outcomes = {"fitted": 0, "refused": 0, "faults": 0}
    for seed in range(first, first + count):
        try:
            outcomes["fitted" if walk(seed) else "refused"] += 1
        except Exception:
            outcomes["faults"] += 1
            print(seed, *case(seed)[::2], traceback.format_exc(-2), flush=True)
    print(outcomes)
