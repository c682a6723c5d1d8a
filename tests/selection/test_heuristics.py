"""Each heuristic of the models has a case that is better with it than without it.

If one comes out the same, find another with benchmarks/model_ablation.py, or drop the heuristic.
"""

import pytest

from tests.heuristics import HEURISTICS, error_of, is_clearly_lower

CASES = {
    "Exchanging cuts": ("given levels", 1),
    "Optimism": ("panel", 22),
    "Sweeping a face": ("long panel", 85),
    "Terms less their effects": ("short panel", 7),
    "Larger pieces of weak rows": ("few outcomes", 101),
    "The bias of a binomial's effects": ("short binary panel", 9),
    "Starting over-cut": ("series with a jump", 11),
    "Starting again from one piece": ("a persistent line", 0),
    "Weighting places": ("a jump before growing shocks", 0),
    "Normal scores": ("heavy shocks", 0),
    "Allowing for drift": ("drifting slopes", 0),
    "Gradual steps": ("a gradual step", 0),
    "Searching the slopes alone": ("random levels", 0),
    "Looking ahead": ("a zigzag", 3),
}


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_earns_its_lines(name):
    label, seed = CASES[name]
    design = HEURISTICS[name][2][label]
    assert is_clearly_lower(error_of(design, seed), error_of(design, seed, name), label)
