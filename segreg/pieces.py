"""One piece of a model, as users hold it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from segreg.inference.covariance import statsmodels_result
from segreg.inference.model import Model
from segreg.inference.training import Training
from segreg.report.rules import Rules


class Piece:
    """An element of `Results.pieces`.

    Examples
    --------
    >>> import segreg
    >>> piece = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile()).pieces[0]
    >>> piece.rule, piece.bounds, piece.nobs
    ('year < 1898.5', {'year': (-inf, 1898.5)}, 28)
    >>> float(piece.ols.params["Intercept"].round(2))
    1097.75
    """

    def __init__(
        self, model: Model, rules: Rules, number: int, training: Callable[[str], Training]
    ) -> None:
        self._model, self._rules, self._number, self._training = model, rules, number, training

    @property
    def rule(self) -> str:
        """The piece in words, with enough digits to select its training rows exactly."""
        return self._rules.text(self._number)

    @property
    def bounds(self) -> dict[str, tuple[Any, ...]]:
        """By coordinate, `(lower, upper)`; for a categorical coordinate, the levels."""
        return self._rules.bounds(self._number)

    @property
    def nobs(self) -> int:
        """The rows that the piece's coefficients were estimated on."""
        return int(self._model.sums.nobs[self._number])

    @property
    def ols(self) -> Any:
        """The statsmodels result for the piece's rows, without the terms aliased in it.

        Its response is the formula's, less any offset. It is plain OLS even with `correlation=`,
        so its coefficients and errors then differ from the result's, which are GLS.
        """
        return self._ols

    @cached_property
    def _ols(self) -> Any:
        model, design = self._model, self._training("pieces[i].ols").piece(self._number)
        names = model.encoder.terms, model.encoder.parsed.response.name
        return statsmodels_result(model.plain, self._number, design, *names, model.call.covariance)

    def __repr__(self) -> str:
        return f"<Piece {self._number}: {self.rule} ({self.nobs:,} rows)>"
