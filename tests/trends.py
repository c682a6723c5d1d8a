"""Series on which R's values were recorded. They need no random numbers, so R can make them too."""

import numpy as np
import pandas as pd


def wobble(t):
    """In R: `sin(t^2)`."""
    return np.sin(np.asarray(t, float) ** 2)


def rates():
    """Yearly counts and person-years, with two bends."""
    year = np.arange(1980, 2020)
    people = 1e6 + 1e4 * (year - 1980)
    trend = np.interp(year, [1980, 1992.7, 2006.5, 2019], [-7, -6.5, -6.6, -7.3])
    cases = np.round(people * np.exp(trend + 0.04 * wobble(year)))
    return pd.DataFrame({"year": year, "people": people, "cases": cases, "rate": cases / people})


def plateau():
    """A yield that rises up to x = 23.4."""
    x = np.arange(1.0, 61)
    return pd.DataFrame({"x": x, "y": 5 + 0.3 * np.minimum(x, 23.4) + 0.5 * wobble(x)})
