"""Textbook data beside R's glmtree, segmented, rlm and breakpoints, whose values are recorded.

They are from R 4.2.2, with partykit 1.2-16, segmented 1.6-2, MASS and strucchange.
"""

import numpy as np
import pandas as pd
from common import arguments, show

from tests.helpers import fit_plain

PIMA = "pregnant, pressure, triceps, insulin, mass, pedigree, age"
JOINED = {"continuous": True}
# The file, the formula, the options; then R's call, its pieces and its deviance.
CASES = [
    ("coal", "count ~ 1 | seg(year)", {"family": "poisson"}, "glmtree", 2, 129.1826),
    (
        "pima",
        f"diabetes ~ glucose | seg({PIMA})",
        {"family": "binomial", "n_pieces": 3},
        "glmtree",
        3,
        710.9157,
    ),
    ("stagnant", "y ~ x | seg(x)", JOINED | {"n_pieces": 2}, "segmented", 2, 0.009140197),
    ("plant", "y ~ time | seg(time)", JOINED | {"n_pieces": 3}, "segmented", 3, 0.01953382),
    (
        "globTempAnom",
        "Anomaly ~ Year | seg(Year)",
        JOINED | {"n_pieces": 4},
        "segmented",
        4,
        1.491098,
    ),
    (
        "down",
        "I(cases / births) ~ age | seg(age)",
        JOINED | {"n_pieces": 2, "family": "binomial", "weights": "births"},
        "segmented",
        2,
        43.93868,
    ),
]
# rlm(stack.loss ~ ., stackloss, acc = 1e-10, maxit = 200)
RLM = [-41.026485, 0.8293858, 0.9260594, -0.1278463]

if __name__ == "__main__":
    folder, lines = arguments(__doc__, data=True).data, []
    for name, formula, options, call, pieces, deviance in CASES:
        data = pd.read_csv(folder / f"{name}.csv")
        result = fit_plain(
            formula, data.query("group == 'RKV'") if name == "plant" else data, **options
        )
        lines.append(
            {
                "Data": name,
                "R's function": call,
                "Pieces, R": pieces,
                "Pieces, segreg": f"{result.n_pieces}{' (given)' * ('n_pieces' in options)}",
                "Deviance, R": f"{deviance:.7g}",
                "Deviance, segreg": f"{result.deviance:.7g}",
            }
        )
    show(lines)
    data = pd.read_csv(folder / "stackloss.csv").set_axis(list("abcy"), axis=1)
    ours = fit_plain("y ~ a + b + c | seg(a)", data, loss="huber", n_pieces=1).params.loc[0]
    print(f"\nstackloss: the coefficients differ from rlm's by {np.abs(ours / RLM - 1).max():.0e}.")
    formula = "np.log(drivers) ~ shared(np.log(petrol) + C(month)) | seg(t)"
    result = fit_plain(formula, pd.read_csv(folder / "seatbelts.csv"), n_pieces=3)
    print(f"seatbelts: cuts at {result.cuts()['position'].tolist()}, RSS {result.deviance:.6f}.")
    # glm(aces ~ I(time >= 37) + time + offset(log(stdpop)), quasipoisson, sicily)
    formula = "aces ~ shared(time) + offset(np.log(stdpop)) | seg(time)"
    data = pd.read_csv(folder / "sicily.csv")
    result = fit_plain(formula, data, family="quasipoisson", cuts={"time": [37]})
    step, error = result.compare("Intercept").loc[0, ["estimate", "std_error"]]
    print(f"sicily: the ban gives {-step:.7f} ({error:.7f}); R has -0.1116284 (0.0324959).")
