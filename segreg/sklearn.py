"""segreg as a scikit-learn regressor."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from segreg import api
from segreg.core.jit import Array
from segreg.errors import SegregError
from segreg.formula.syntax import MAX_COORDINATES

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "segreg.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'."
    ) from error

__all__ = ["SegmentedRegressor"]


class SegmentedRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """`segreg.fit` on a numeric matrix, for pipelines and model selection.

    Parameters
    ----------
    coords : sequence of int or str, optional
        The columns to cut along, by position, name or mask; by default all, up to the limit of 16.
    regressors : sequence of int or str, optional
        The columns of each piece's linear model, beside an intercept; all by default.
    shared : sequence of int or str, optional
        The columns with one coefficient for all pieces. They are then no `regressors` by default.
    method, max_pieces, n_pieces, min_size, penalty, stop, k, sigma, n_jobs
        As in `segreg.fit`.
    correlation, family, loss, continuous, flat, cuts, regimes
        Likewise. `correlation` and `cuts` name columns as `results_` does.
    guard, shrink
        As in `Results.predict`.

    Attributes
    ----------
    results_ : segreg.Results
        The fit. Columns keep their names, or are called `x0, x1, ...`.

    Examples
    --------
    >>> import segreg
    >>> from segreg.sklearn import SegmentedRegressor
    >>> data, _ = segreg.datasets.make_piecewise(1000, n_pieces=3, n_regressors=1)
    >>> model = SegmentedRegressor(coords=["s1", "s2"], regressors=["x1"])
    >>> model.fit(data[["s1", "s2", "x1"]], data["y"]).results_.n_pieces
    3
    """

    def __init__(
        self,
        coords: Sequence[int | str] | None = None,
        regressors: Sequence[int | str] | None = None,
        *,
        method: str = "refine",
        max_pieces: int | None = None,
        n_pieces: int | None = None,
        min_size: int | float | None = None,
        penalty: float = 1.0,
        stop: int | None = None,
        k: int | None = None,
        sigma: float | None = None,
        correlation: str | None = "auto",
        shared: Sequence[int | str] | None = None,
        family: Any = None,
        loss: str | None = None,
        continuous: bool = False,
        flat: str | None = None,
        cuts: Mapping[Any, Any] | None = None,
        regimes: bool = False,
        guard: bool = True,
        shrink: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.coords, self.regressors, self.method = coords, regressors, method
        self.max_pieces, self.min_size, self.penalty = max_pieces, min_size, penalty
        self.stop, self.k, self.sigma, self.correlation = stop, k, sigma, correlation
        self.n_pieces, self.shared, self.family = n_pieces, shared, family
        self.loss, self.continuous = loss, continuous
        self.flat, self.cuts, self.regimes = flat, cuts, regimes
        self.guard, self.shrink, self.n_jobs = guard, shrink, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "SegmentedRegressor":  # noqa: N803
        """Find the pieces and fit each. `sample_weight` holds precision weights.

        Examples
        --------
        >>> model = SegmentedRegressor(coords=[0], regressors=[])
        >>> rows, y = [[t] for t in range(20)], [0.0] * 10 + [5.0] * 10
        >>> model.fit(rows, y).results_.n_pieces
        2
        """
        matrix, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        weights = sample_weight
        if weights is not None:
            weights = np.full(len(y), weights) if np.isscalar(weights) else weights
            weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        frame, response = self._frame(matrix), "y"
        shared = [] if self.shared is None else self._quoted(self.shared, frame)
        own = [
            t
            for t in self._quoted(self.regressors, frame)
            if self.regressors is not None or t not in shared
        ]
        if shared:
            own.append(f"shared({' + '.join(shared)})")
        terms = " + ".join(own) or "1"
        coordinates = self._quoted(self.coords, frame)
        if self.coords is None and len(coordinates) > MAX_COORDINATES:
            warnings.warn(
                f"Only the first {MAX_COORDINATES} columns are used as coordinates. Pass coords=.",
                stacklevel=2,
            )
            del coordinates[MAX_COORDINATES:]
        while response in frame:
            response += "_"
        options = self.get_params()
        for name in ("coords", "regressors", "shared", "guard", "shrink"):
            del options[name]
        if isinstance(self.cuts, Mapping):  # A position stands for its column's name.
            by_position = dict(enumerate(frame.columns))
            options["cuts"] = {by_position.get(key, key): at for key, at in self.cuts.items()}
        frame[response] = y
        formula = f"{response} ~ {terms} | seg({', '.join(coordinates)})"
        self.results_ = api.fit(formula, frame, weights=weights, progress=False, **options)
        return self

    def predict(self, X: Any) -> Array:  # noqa: N803
        """Predict the response.

        Examples
        --------
        >>> model = SegmentedRegressor(coords=[0], regressors=[])
        >>> rows, y = [[t] for t in range(20)], [0.0] * 10 + [5.0] * 10
        >>> model.fit(rows, y).predict([[15]]).round(6).tolist()
        [5.0]
        """
        check_is_fitted(self)
        frame = self._frame(validate_data(self, X, dtype=np.float64, reset=False))
        return np.array(self.results_.predict(frame, guard=self.guard, shrink=self.shrink))

    def _frame(self, matrix: Array) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(matrix.shape[1])])
        return pd.DataFrame(matrix, columns=names)

    @staticmethod
    def _quoted(chosen: Sequence[int | str] | None, frame: pd.DataFrame) -> list[str]:
        names, picked = list(frame.columns), []
        keys: list[Any] = names
        if chosen is not None:
            keys = [chosen] if np.isscalar(chosen) else list(chosen)
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            if len(keys) != len(names):
                raise SegregError(f"A mask needs a value for each of X's {len(names)} columns.")
            keys = np.flatnonzero(keys).tolist()
        for key in keys:
            if isinstance(key, int | np.integer) and -len(names) <= key < len(names):
                key = names[key]
            if key not in names:
                raise SegregError(
                    f"X has no column {key!r}. Give positions, or names from {names}."
                )
            picked.append(f"Q({key!r})" if "`" in str(key) else f"`{key}`")
        return picked
