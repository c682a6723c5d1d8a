"""Real data sets that ship with the package, and simulated data with a known truth."""

from segreg.datasets._real import load_boston, load_nile, load_ohio, load_storms, load_warming
from segreg.datasets._simulated import Truth, make_piecewise

__all__ = [
    "Truth",
    "load_boston",
    "load_nile",
    "load_ohio",
    "load_storms",
    "load_warming",
    "make_piecewise",
]
