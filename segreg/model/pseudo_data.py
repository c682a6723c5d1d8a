"""A family's rows as Gaussian pseudo-data, so that the code for correlated errors serves it too.

Each row's likelihood is replaced by the normal curve that matches it where the row's linear
predictor is likely to lie. At its fixed point this is the Gaussian variational approximation. With
no allowance for the predictor's uncertainty it would be penalised quasi-likelihood, which shrinks
the variances and the slopes of 0/1 data.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from segreg.core.jit import Array
from segreg.covariance.errors import Errors
from segreg.model.distributions import NODE_WEIGHTS, NODES
from segreg.model.losses import Loss

TYPICAL_VARIANCE = 0.25  # Of the terms on the link's scale, before anything is known of them.
MOST_VARIANCE = 9.0  # Beyond it, so few nodes cannot follow a link.
WILD = 25.0  # A step that raises a row's deviance by more has overshot.
MOST_CURVATURE = 5.0  # Of the observed information, over the weight.
MOST_HALVINGS = 30


class Posterior(NamedTuple):
    """By row: what the data say of the linear predictor, with the offset and all terms."""

    mean: Array
    variance: Array
    dispersion: float = 1.0


@dataclass(frozen=True, eq=False)
class PseudoData:
    """A family's rows, and the Gaussian pseudo-data that stand for them."""

    y: Array
    trials: Array
    """The caller's weights."""
    offset: Array
    loss: Loss
    first: Array
    """The linear predictors that the updates began at."""
    eta: Array
    """The linear predictor at which each row's likelihood is matched."""
    response: Array
    """The working response, without the offset."""
    weights: Array
    surplus: float = 0.0
    """What minus twice the log-likelihood has beyond the Gaussian rows', but for a constant."""

    @classmethod
    def near(cls, y: Array, trials: Array, offset: Array, loss: Loss, eta: Array) -> "PseudoData":
        """Begin at a fit without the terms, drawn toward each response that says much."""
        information = TYPICAL_VARIANCE * loss.reweighted(y, eta, trials)[1]
        mean = loss.distribution.mean(eta)
        nearer = loss.distribution.link(mean + (y - mean) * information / (1 + information))
        eta = np.where(np.isfinite(nearer), nearer, eta)
        residuals, weights = loss.reweighted(y, eta, trials)
        return cls(y, trials, offset, loss, eta, eta, eta - offset + residuals, weights)

    @property
    def known_dispersion(self) -> bool:
        return self.loss.known_dispersion

    def take(self, rows: Array) -> "PseudoData":
        """Return some of the rows."""
        y, trials, offset, eta = self.y[rows], self.trials[rows], self.offset[rows], self.eta[rows]
        working = self.response[rows], self.weights[rows]
        return PseudoData(
            y, trials, offset, self.loss, self.first[rows], eta, *working, self.surplus
        )

    def own_variance(self, nugget: float) -> Array:
        """Return each row's variance with the nugget, which stands for any fitted shape."""
        if not self.loss.shape:
            return 1 / self.weights + nugget
        rise = (nugget - self.loss.shape) / self.trials
        return np.maximum(1 / self.weights + rise, 1e-9 / self.weights)

    def updated(self, posterior: Posterior, nugget: float, reach: float) -> "PseudoData":
        """Make a variational update: match the rows at the `posterior`, or as near as `reach`.

        Beyond that, as in a piece with no events, a row's weight would vanish and not its score.
        """
        loss, eta = self.loss.with_shape(nugget), self._step_toward(posterior.mean)
        if loss.distribution.has_unitless_link:
            eta = eta.clip(self.first - reach, self.first + reach)
        score, weights = np.zeros(len(eta)), np.zeros(len(eta))
        for share, at in self._nodes(eta, posterior.variance):
            residuals, own = loss.reweighted(self.y, at, self.trials)
            score += share * own * residuals
            weights += share * own
        if not loss.known_dispersion:  # A step on the expected information overshoots an outlier.
            curvatures = loss.working_response(
                self.y, eta, self.trials, np.zeros(len(eta), int)
            ).curvatures
            weights *= np.maximum(1.0 if curvatures is None else curvatures / MOST_CURVATURE, 1)
        response = eta - self.offset + score / weights
        return replace(self, loss=loss, eta=eta, response=response, weights=weights)

    def measured(self, posterior: Posterior) -> "PseudoData":
        """Return the same rows with their `surplus`, given the posterior that they lead to."""
        eta, rows = self._step_toward(posterior.mean), (self.y, self.trials)
        deviance = sum(
            share * self.loss.deviances(self.y, at, self.trials).sum()
            for share, at in self._nodes(eta, posterior.variance)
        )
        squares = (self.response + self.offset - eta) ** 2 + posterior.variance
        surplus = (deviance - self.weights @ squares) / posterior.dispersion
        surplus += np.log(self.weights).sum() + self.loss.cost_of_shape(*rows)
        return replace(self, surplus=float(surplus))

    def _step_toward(self, target: Array) -> Array:
        """Shorten the steps of the rows that would overshoot, or leave the family's range."""
        before = self.loss.deviances(self.y, self.eta, self.trials)
        limit = 2 * before + WILD * (1.0 if self.loss.known_dispersion else before.mean())
        rising = self.loss.reweighted(self.y, self.eta, self.trials)[1]
        for _ in range(MOST_HALVINGS):
            # No shorter step helps a row that fits badly; so the working row must have misled.
            expected = rising * (self.response + self.offset - target) ** 2
            wild = ~(self.loss.deviances(self.y, target, self.trials) <= limit + 2 * expected)
            if not wild.any():
                return target
            target = np.where(wild, (target + self.eta) / 2, target)
        return np.where(wild, self.eta, target)

    def _nodes(self, eta: Array, variance: Array) -> list[tuple[float, Array]]:
        """Return the weights and the points by which a mean over the posterior is taken."""
        spread = np.sqrt(variance.clip(0, MOST_VARIANCE))
        if not self.loss.distribution.has_whole_line:
            spread = np.minimum(spread, np.abs(eta) / (2 * NODES.max()))
            for end in (NODES.min(), NODES.max()):
                spread *= np.isfinite(self.loss.deviances(self.y, eta + end * spread, self.trials))
        return [
            (share, eta + node * spread) for node, share in zip(NODES, NODE_WEIGHTS, strict=True)
        ]


def pseudo_data_of(errors: Errors) -> PseudoData | None:
    """Return the pseudo-data that some errors belong to, if they are a family's."""
    return cast(PseudoData | None, errors.working)
