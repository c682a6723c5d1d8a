"""The paper's Theorem 3.3, with its hidden constants set to 1."""

import math
from dataclasses import dataclass

from segreg.inference.model import Model
from segreg.model.estimates import check_share


@dataclass(frozen=True)
class Bound:
    """A rate for the mean squared error against the true function. It is not a guarantee.

    Attributes
    ----------
    value : float
        `estimation + approximation`.
    estimation : float
        sigma^2 k'' (r + log(n / delta)) / n, for k'' pieces and a design of rank r.
    approximation : float
        sigma^2 sqrt(k') log(n / delta) / sqrt(n).
    minimax : float
        sigma^2 k r / n, the rate that no estimator beats.
    delta : float
        The probability with which the theorem may fail.
    """

    value: float
    estimation: float
    approximation: float
    minimax: float
    delta: float


def mse_bound(model: Model, delta: float) -> Bound:
    """Evaluate the bound at the model's own sigma."""
    n, pieces, rank = model.nobs, model.partition.n_pieces, int(model.pooled.rank[0])
    log_term, variance = math.log(n / check_share(delta, "delta")), model.sigma**2
    k = model.options.search.k
    k_prime = pieces if k is None else k * math.log2(n) ** model.partition.axes
    estimation = variance * pieces * (rank + log_term) / n
    approximation = variance * math.sqrt(k_prime / n) * log_term
    minimax = variance * (k or pieces) * rank / n
    return Bound(estimation + approximation, estimation, approximation, minimax, float(delta))
