"""The parameters of a sum of fields and groups."""

from collections.abc import Sequence
from typing import NamedTuple

from segreg.estimate.field.conditioning import Parameters
from segreg.formula.correlation import Term
from segreg.runtime.jit import Array

JITTER = 1e-9  # Of a field's variance: keeps places that nearly coincide apart.


class Component(NamedTuple):
    """Those of one term."""

    ranges: Array
    """By axis, as shares of the data's extent."""
    variance: float


class Components(NamedTuple):
    """Variances are multiples of the noise variance; in a family, of the dispersion."""

    terms: dict[Term, Component]
    """The finest comes first."""
    nugget: float

    @property
    def total(self) -> float:
        """The whole variance."""
        return self.nugget + sum(component.variance for component in self.terms.values())

    def scaled(self, factor: float) -> "Components":
        """Multiply all variances."""
        terms = {t: c._replace(variance=factor * c.variance) for t, c in self.terms.items()}
        return Components(terms, factor * self.nugget)

    def finest(self, noise: float = 0.0) -> Parameters:
        """Return the finest term with the nugget, and with any further `noise` of a row."""
        return _together(next(iter(self.terms.values())), self.nugget + noise)

    def of_layer(self, terms: Sequence[Term]) -> Parameters:
        """Return a coarser term. A second one is a group on its places, and acts as a nugget."""
        first, own = self.terms[terms[0]], sum(self.terms[term].variance for term in terms[1:])
        return _together(first, own + JITTER * first.variance)


def _together(field: Component, own: float) -> Parameters:
    total = field.variance + own
    return Parameters(field.ranges, min(own / total, 1 - 1e-14), total)
