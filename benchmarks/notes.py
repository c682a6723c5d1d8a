"""How often clean data draws a note in the summary, or the warning of dependence."""

import numpy as np
from common import arguments, show

import segreg
from segreg.datasets import make_piecewise
from segreg.report.advice import model_notes

DESIGNS = {
    "30 rows, one line": {"n": 30, "n_pieces": 1, "n_coords": 1, "n_regressors": 1},
    "100 rows, 2 levels": {"n": 100, "n_pieces": 2, "n_coords": 1, "n_regressors": 0},
    "300 rows, 3 rectangles": {"n": 300, "n_pieces": 3, "n_regressors": 2},
    "The same, rounded to one decimal": {"n": 300, "n_pieces": 3, "n_regressors": 2, "digits": 1},
    "2,000 rows, 6 rectangles": {"n": 2000, "n_pieces": 6, "n_regressors": 3},
}


def is_noted(seed, digits=15, **design):
    data, truth = make_piecewise(seed=seed, **design)
    result = segreg.fit(truth.formula, data.round(digits))
    notes = [*result._checks.notes, *model_notes(result._model, [])]
    return bool(notes), "Warning" in str(result.summary())


if __name__ == "__main__":
    seeds, lines = arguments(__doc__, runs=200).seeds, []
    for name, design in DESIGNS.items():
        noted, warned = np.mean([is_noted(seed, **design) for seed in seeds], axis=0)
        lines.append({"Data": name, "A note": f"{noted:.1%}", "A warning": f"{warned:.1%}"})
    show(lines)
