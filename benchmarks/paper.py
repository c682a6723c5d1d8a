"""Check `method="merge"` against every Boston figure that the paper's authors saved."""

import sys

import pandas as pd
from common import BOSTON, arguments

import segreg

MODELS = {
    "constant": "medv ~ 1 | seg(lstat, rm)",
    "linear2": f"medv ~ 0 + {BOSTON} | seg(lstat, rm)",
    "linear3": f"medv ~ 0 + {BOSTON} | seg(lstat, rm, dis)",
}

if __name__ == "__main__":
    published = pd.read_csv(arguments(__doc__, data=True).data / "boston_published.csv")
    data, matches = segreg.datasets.load_boston(), 0
    for line in published.itertuples():
        result = segreg.fit(
            MODELS[line.model], data, method="merge", stop=line.stop, sigma=line.sigma
        )
        mse = (result.resid**2).mean()
        if f"{mse:.6g}" == f"{line.mse:.6g}":
            matches += 1
        else:
            print(f"{line}: ours is {mse:.6g}")
    print(f"{matches} of {len(published)} published figures match to six digits.")
    sys.exit(matches < len(published))
