import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata

import segreg
from segreg.datasets import make_piecewise
from tests.helpers import CLASSIC, rss_and_rank, same_groups


class Cell:
    def __init__(self, ranks, rows, lower, upper, levels_left):
        self.rows, self.children = rows, []
        if len(rows) > 1 and levels_left:
            middle = (lower + upper) / 2
            up = ranks[rows] >= middle
            for side in np.unique(up, axis=0):
                box = np.where(side, middle, lower), np.where(side, upper, middle)
                self.children.append(Cell(ranks, rows[(up == side).all(1)], *box, levels_left - 1))

    def walk(self):
        yield self
        for child in self.children:
            yield from child.walk()


def literal_merge(table, coordinates, stop, sigma):
    """The rules of docs/methods.md, word for word."""
    n = len(table)
    ranks = rankdata(coordinates, "dense", axis=0)
    top = ranks.max(axis=0)
    root = Cell(ranks, np.arange(n), 0 * top, top, math.ceil(math.log2(n)))
    while True:
        candidates = [
            c for c in root.walk() if c.children and not any(kid.children for kid in c.children)
        ]
        if len(candidates) <= stop:
            break
        scores = [rss_and_rank(table[c.rows])[0] - sigma**2 * len(c.rows) for c in candidates]
        threshold = sorted(scores)[-stop]
        for cell, score in zip(candidates, scores, strict=True):
            if score <= threshold + 1e-9:
                cell.children = []
    labels = np.empty(n, int)
    for number, leaf in enumerate(cell for cell in root.walk() if not cell.children):
        labels[leaf.rows] = number
    return labels


@settings(max_examples=max(150, settings().max_examples))
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 150),
    axes=st.sampled_from([1, 2, 3, 4, 9]),
    distinct=st.sampled_from([1, 2, 4, 7, 1000]),
    terms=st.sampled_from(["1", "x", "0 + x"]),
    stop=st.integers(1, 20),
    whole_numbers=st.booleans(),
)
def test_engine_follows_the_rules(seed, n, axes, distinct, terms, stop, whole_numbers):
    rng = np.random.default_rng(seed)
    coordinates = rng.integers(0, distinct, (n, axes))
    x, y = rng.integers(0, 3, (2, n)) if whole_numbers else rng.standard_normal((2, n))
    data = pd.DataFrame(coordinates).add_prefix("s")
    formula = f"y ~ {terms} | seg({', '.join(data)})"
    result = segreg.fit(formula, data.assign(x=x, y=y), method="merge", stop=stop, sigma=0.7)
    design = {"1": [np.ones(n)], "x": [np.ones(n), x], "0 + x": [x]}[terms]
    expected = literal_merge(np.column_stack([*design, y]).astype(float), coordinates, stop, 0.7)
    assert same_groups(result.labels, expected)
    assert result.n_pieces == expected.max() + 1


def test_engine_follows_the_rules_across_its_threads():
    data, _ = make_piecewise(15_000, n_regressors=1, n_coords=1)
    result = segreg.fit("y ~ x1 | seg(s1)", data, method="merge", stop=1500, sigma=1)
    table = np.column_stack([np.ones(len(data)), data[["x1", "y"]]])
    assert same_groups(result.labels, literal_merge(table, data[["s1"]].to_numpy(), 1500, 1))


@pytest.mark.parametrize(
    ("formula", "sigma", "stop", "pieces", "mse"),
    [
        ("medv ~ 1 | seg(lstat, rm)", 4, 4, 25, 19.2424955547),
        (f"medv ~ 0 + {CLASSIC} | seg(lstat, rm)", 2, 3, 16, 5.4635715409),
        (f"medv ~ 0 + {CLASSIC} | seg(lstat, rm, dis)", 2, 3, 22, 4.3034614152),
    ],
)
def test_the_papers_boston_results(boston, formula, sigma, stop, pieces, mse):
    result = segreg.fit(formula, boston, method="merge", sigma=sigma, stop=stop)
    assert result.n_pieces == pieces
    assert (result.resid**2).mean() == pytest.approx(mse, rel=1e-9)


def test_k_sets_the_stop_of_the_theory():
    data, truth = make_piecewise(2000, n_coords=1)
    by_k = segreg.fit(truth.formula, data, method="merge", k=3, sigma=1)
    by_stop = segreg.fit(truth.formula, data, method="merge", stop=66, sigma=1)  # 6 log2(2000)
    assert by_k.rectangles.equals(by_stop.rectangles)
    assert "stop=66" in str(by_k.summary())


@pytest.mark.parametrize("seed", range(3))
def test_sigma_is_estimated_despite_the_edges(seed):
    data, truth = make_piecewise(8000, sigma=0.5, seed=seed)
    used = segreg.fit(truth.formula, data, method="merge")._model.options.search
    assert used.sigma == pytest.approx(0.5, rel=0.12)


def test_the_chosen_stop_suits_the_data():
    flat, truth = make_piecewise(4000, n_pieces=1)
    assert segreg.fit(truth.formula, flat, method="merge").n_pieces <= 4
    data, truth = make_piecewise(4000, n_pieces=8, n_coords=1)

    def error(**options):
        fitted = segreg.fit(truth.formula, data, method="merge", **options).fittedvalues
        return ((fitted - truth.mean) ** 2).mean()

    assert error() < 1.5 * min(error(stop=stop) for stop in (1, 2, 4, 8, 16, 32, 64))
