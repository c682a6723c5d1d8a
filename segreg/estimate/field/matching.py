"""Match a family's working rows to a fit under their own correlated errors."""

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.field.sites import Posterior, Sites, sites_of
from segreg.estimate.solution import Solution
from segreg.runtime.jit import Array

FIRST_VARIANCE, GROWTH = 1.0, 2.5  # On the link's scale; and in one turn.
SWING = 0.8  # Steps that undo more of the one before will not settle unless they are shortened.


class Matcher:
    """Moves the `sites` in turns, each no further than `reach` from where it began."""

    def __init__(self, sites: Sites, reach: float) -> None:
        self.sites, self._reach, self._share = sites, reach, 1.0
        self._last_step: Array = np.zeros(len(sites.eta))

    def turn(self, posterior: Posterior, nugget: float) -> float:
        """Match the sites again, and return how far they would move, as a share of their errors."""
        before, step = self.sites, posterior.mean - self.sites.eta
        if step @ self._last_step < -SWING * (self._last_step @ self._last_step):
            self._share /= 2
        posterior, self._last_step = posterior._replace(mean=before.eta + self._share * step), step
        self.sites = before.matched(posterior, nugget, self._reach)
        squares = np.mean(before.weights * (self.sites.eta - before.eta) ** 2)
        return float(np.sqrt(squares / posterior.dispersion) / self._share)


def variance_ceiling(sites: Sites | None, variance: float) -> float | None:
    """Return how far the terms' total variance may grow from that at which the rows were matched.

    To the pseudo-data, each rare event looks like a huge random effect.
    """
    if sites and sites.loss.distribution.has_unitless_link:
        return max(GROWTH * variance, FIRST_VARIANCE)
    return None


def posterior_of(solution: Solution, errors: Errors) -> Posterior:
    """Return what a fit's pieces, under a family's errors, say of each linear predictor."""
    assert errors.correlation is not None
    sites, components = sites_of(errors), errors.correlation.components
    assert sites is not None
    solution = solution.under(errors)
    # A fitted shape stands where the nugget would, but is no part of the linear predictor.
    noise = sites.own_variance(components.nugget if sites.loss.shape else 0.0)
    mean = sites.response + sites.offset - noise * solution.scores
    variance = (noise - noise**2 * errors.diagonal()).clip(0, components.total)
    scale = 1.0 if errors.has_known_scale else solution.normal.rss / max(solution.degrees, 1)
    return Posterior(mean, scale * variance, scale)
