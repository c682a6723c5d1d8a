"""One piece of a model, as users hold it."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

from segreg.inference.model import Model
from segreg.inference.residuals import Training
from segreg.inference.statsmodels_results import matching_result, ols_result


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

    def __init__(self, model: Model, number: int, training: Callable[[str], Training]) -> None:
        self._model, self._number, self._training = model, number, training

    @property
    def rule(self) -> str:
        """The piece in words, with enough digits to select its training rows exactly."""
        return self._model.rules.text(self._number)

    @property
    def bounds(self) -> dict[str, tuple[Any, ...]]:
        """By coordinate, `(lower, upper)`; for a categorical coordinate, the levels."""
        return self._model.rules.bounds(self._number)

    @property
    def nobs(self) -> int:
        """The rows that the piece's coefficients were estimated on."""
        return int(self._model.sizes[self._number])

    @property
    def ols(self) -> Any:
        """The statsmodels result for the piece's rows, without the terms aliased in it.

        Its response is the formula's, less any offset, shared terms and absorbed effects. It is
        plain OLS whatever the model, so with `correlation=`, `continuous=`, `family=`, `loss=` or
        `regimes=` its coefficients differ from the result's.
        """
        if self._model.loss.has_link:
            warnings.warn("ols is plain least squares; the piece's GLM is in result.", stacklevel=2)
        return self._ols

    @property
    def result(self) -> Any:
        """The matching statsmodels result: GLM with `family=`, RLM with `loss=`, or `ols`.

        Its `predict` takes a frame, and leaves out any offset, shared terms and effects. It takes
        the rows as independent and the lines as free, whatever `correlation` and `continuous` say.
        """
        return self._ols if self._model.loss.is_quadratic else self._result

    @cached_property
    def _ols(self) -> Any:
        return ols_result(
            self._model, self._number, self._training("pieces[i].ols").piece(self._number)
        )

    @cached_property
    def _result(self) -> Any:
        design = self._training("pieces[i].result").piece(self._number)
        return matching_result(self._model, self._number, design)

    def __repr__(self) -> str:
        return f"<Piece {self._number}: {self.rule} ({self.nobs:,} rows)>"
