"""statsmodels results that behave as if they had been fitted from a formula.

This imports statsmodels, which is slow, so it is itself imported only on use.
"""

import warnings
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as lm
from statsmodels.robust import robust_linear_model as rlm
from statsmodels.robust.scale import HuberScale

from segreg.core import undocumented
from segreg.core.jit import Array
from segreg.formula.encoder import Encoder
from segreg.formula.frames import Frame
from segreg.formula.terms import factor_names


@dataclass(frozen=True, eq=False)
class Columns:
    """How a frame becomes the columns of one piece's fit."""

    encoder: Encoder
    kept: Array

    @property
    def names(self) -> list[str]:
        """The names of the columns."""
        return np.array(self.encoder.terms)[self.kept].tolist()  # type: ignore[no-any-return]

    def is_matrix(self, exog: Any) -> bool:
        """Tell whether the caller has made the columns already."""
        if not isinstance(exog, pd.DataFrame):
            return not isinstance(exog, Mapping) and not hasattr(exog, "columns")
        needed = {name for e in self.encoder.parsed.factors for name in e.columns.values()}
        ones = self.encoder.intercept and exog.shape[1] and exog.iloc[:, 0].eq(1).all()
        is_data = needed <= set(Frame(exog).names) and not ones and list(exog.columns) != self.names
        return exog.shape[1] == self.kept.sum() and not is_data

    def of(self, exog: Any) -> Any:
        """Return the matrix of a frame, or a matrix as it is."""
        if exog is None or self.is_matrix(exog):
            return exog
        frame = Frame(exog, self.encoder.reference)
        if (~self.kept & self.encoder.varying).any():
            warnings.warn("Terms aliased in this piece are taken to have no effect.", stacklevel=4)
        return pd.DataFrame(self.encoder.terms_of(frame)[:, self.kept], frame.index, self.names)

    def design_info(self) -> Any:
        """Describe the terms as patsy does, which is all that `anova_lm` needs."""
        terms, codings = self.encoder.parsed.terms, OrderedDict[Any, list[Any]]()
        for source in np.array(self.encoder.sources)[self.kept]:
            term = patsy.Term(list(map(patsy.LookupFactor, factor_names(terms[source]))))
            codings.setdefault(term, []).append(patsy.SubtermInfo([], {}, 1))
        factors = {
            f: patsy.FactorInfo(f, "numerical", {}, num_columns=1)
            for t in codings
            for f in t.factors
        }
        return patsy.DesignInfo(self.names, factors, codings)


class _FromFrames:
    columns: Columns

    def predict(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Predict from a frame with the formula's columns, or from a matrix of the terms."""
        return super().predict(self.columns.of(exog), *args, **options)  # type: ignore[misc]

    def get_prediction(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Predict from a frame or a matrix, with intervals."""
        return super().get_prediction(self.columns.of(exog), *args, **options)  # type: ignore[misc]


class OLSResults(_FromFrames, lm.OLSResults):  # type: ignore[misc]
    """statsmodels' OLS results, whose `predict` also takes a frame."""


class RegressionResults(_FromFrames, lm.RegressionResults):  # type: ignore[misc]
    """statsmodels' WLS results, whose `predict` also takes a frame."""


class GLMResults(_FromFrames, glm.GLMResults):  # type: ignore[misc]
    """statsmodels' GLM results, whose `predict` also takes a frame."""


class RLMResults(_FromFrames, rlm.RLMResults):  # type: ignore[misc]
    """statsmodels' RLM results. RLM has no weights, so its rows are scaled by their `roots`."""

    roots: Array

    def predict(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """Predict from a frame or a matrix; by default, the piece's own rows."""
        return self.fittedvalues if exog is None else super().predict(exog, *args, **options)

    @property
    def fittedvalues(self) -> Any:
        """The fitted values, on the scale of the response."""
        return self.model.exog @ self.params / self.roots

    @property
    def resid(self) -> Any:
        """The residuals, on the scale of the response."""
        return self.model.endog / self.roots - self.fittedvalues

    @property
    def sresid(self) -> Any:
        """The weighted residuals over the scale."""
        return self.resid * self.roots / (self.scale or np.inf)

    @property
    def bse(self) -> Any:
        """The standard errors, of whatever kind `cov_params` has."""
        return np.sqrt(np.diag(self.cov_params()))


class TermData(undocumented.pandas_data_class()):  # type: ignore[misc]
    """A model's data that describes its terms on demand; patsy's description cannot be pickled."""

    columns: Columns

    @property
    def design_info(self) -> Any:
        """The terms."""
        return self.columns.design_info()

    model_spec = design_info  # Its name from statsmodels 0.15 on.


class GivenScale(HuberScale):  # type: ignore[misc]
    """A fixed scale. It is a `HuberScale`, since statsmodels 0.14 can call no other estimator."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale

    def __call__(self, *_: Any) -> float:
        """Return the scale, whatever the residuals."""
        return self.scale
