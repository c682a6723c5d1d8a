"""The table of what combines is read from the manual, and every cell of it is tried."""

import re
from itertools import combinations
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import segreg

OPTIONS = {
    "correlation": {"correlation": "field(t)"},
    "shared": {"terms": " + shared(z)"},
    "absorb": {"terms": " + absorb(g)"},
    "family": {"family": "poisson"},
    "loss": {"loss": "huber"},
    "continuous": {"continuous": True},
    "weights": {"weights": "w"},
    "offset": {"terms": " + offset(z / 200)"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "c"}},
    "cov_type": {"cov_type": "HC1"},
    "honest": {"honest": True},
    "max_pieces": {"max_pieces": 2, "penalty": 0.5},
    "n_pieces": {"n_pieces": 3, "min_size": 0.1},
    "regimes": {"regimes": True},
    "cuts": {"cuts": {"t": 70}},
    "sigma": {"sigma": 3.0},
    "merge": {"method": "merge"},
    "Dask": {},
}


def table():
    page = (Path(__file__).parents[1] / "docs/combinations.md").read_text()
    lines = [line.strip("|").split("|") for line in page.splitlines() if line.startswith("|")]
    names = [[re.search(r"\w+", cell) for cell in line] for line in lines]
    return {
        frozenset([line[0][0], column[0]]): cell[0] == "yes"
        for line in names[2:]
        for column, cell in zip(names[0][1:], line[1:], strict=True)
        if cell
    }


MODELS, WORKS = list(OPTIONS)[:6], table()
PAIRS = [pair for pair in combinations(OPTIONS, 2) if pair[0] in MODELS]


def rows(seed=0, repeats=2):
    """Weights are near 1 and the noise is even, so that every model's intervals can hold."""
    rng, t = np.random.default_rng(seed), np.tile(np.arange(160.0), repeats)
    data = pd.DataFrame({"t": t, "z": rng.random(len(t)), "g": t % 4, "w": 1 + (t % 3 - 1) / 10})
    return data.assign(c=t % 23, y=rng.poisson(5000 * np.exp(-np.abs(t - 70) / 300)))


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_works_throughout_or_is_refused_by_name(pair, tmp_path):
    one, other = (dict(OPTIONS[name]) for name in pair)
    formula, data = f"y ~ t{one.pop('terms', '')}{other.pop('terms', '')} | seg(t)", rows()
    given = dd.from_pandas(data, 2) if "Dask" in pair else data
    if not WORKS[frozenset(pair)]:
        with pytest.raises(segreg.SegregError) as error:
            segreg.fit(formula, given, **one, **other)
        assert all(name in str(error.value) for name in pair)
        return
    result = segreg.fit(formula, given, **one, **other)
    assert result.n_pieces == other.get("n_pieces", other.get("max_pieces", result.n_pieces)) > 1
    assert result.rsquared > 0.7 or "loss" in pair
    assert len(result.cuts()) == result.n_pieces - 1
    assert result.structure_test().pvalue < 0.05
    assert_allclose(result.predict(field=False), result.augment()["fitted"])
    assert_allclose(np.diag(result.cov_params()), result.bse.to_numpy().ravel() ** 2)
    assert result.pieces[0].result.nobs == result.pieces[0].nobs
    coefficients = result.nobs - result.df_resid
    if "continuous" not in pair and "cuts" not in pair:
        coefficients -= result.n_pieces - 1
    assert result.diagnostics().influence["leverage"].sum() == pytest.approx(coefficients)
    result.save(tmp_path / "model.json", data=True)
    loaded = segreg.load(tmp_path / "model.json")
    assert loaded.summary().as_html() == result.summary().as_html()
    new = rows(seed=1, repeats=20)
    limits = result.predict(new, interval="prediction", shrink=True)
    assert 0.91 < new["y"].between(limits["lower"], limits["upper"]).mean() < 0.98
    assert_allclose(loaded.predict(new, interval="prediction", shrink=True), limits)
    for name in ("tidy", "glance"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(result, name)())
    if pair[1] == "weights":
        assert result.path(3)["deviance"].idxmax() == 1 or "correlation" in pair
        assert (result.stability(2)["jaccard"] > 0.5).all()
        for kind in ("partition", "coef", "forest", "residuals", "path", "stability"):
            drawn = result.plot(kind)
            assert (drawn if kind in ("partition", "coef") else drawn.figure.axes[0]).has_data()
        plt.close("all")
