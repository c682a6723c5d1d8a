"""Segmented regression in any number of coordinates.

>>> import segreg
>>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
>>> [piece.rule for piece in result.pieces]
['year < 1898.5', 'year >= 1898.5']
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from segreg import datasets
from segreg.api import fit, load
from segreg.errors import SegregError
from segreg.results import Results

__all__ = ["Results", "SegregError", "datasets", "fit", "load"]
__version__ = "0.2.0"


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> _Any:
    if name == "sklearn":  # scikit-learn is optional, and slow to import.
        return _import_module("segreg.sklearn")
    raise AttributeError(f"module 'segreg' has no attribute {name!r}")
