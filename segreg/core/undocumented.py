"""Every use of a name that another library does not document, so that one test can watch them.

tests/core/test_undocumented.py states what each is relied on to do.
"""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues
from formulaic.utils.cast import as_columns

# Kernels allocate nothing and have no array expressions, so these would only slow compiling.
NUMBA_OPTIONS = {"_nrt": False, "no_rewrites": True}


def unwrapped(values: Any) -> Any:
    """Return the plain values inside what a formulaic transform returned."""
    return values.__wrapped__ if isinstance(values, FactorValues) else values


def metadata_of(values: Any) -> Any:
    """Return how formulaic is to name and encode a transform's values, or None."""
    return values.__formulaic_metadata__ if isinstance(values, FactorValues) else None


def with_metadata(values: Any, metadata: Any, **changes: Any) -> Any:
    """Wrap plain values as a transform would have."""
    return FactorValues(values, metadata=metadata, **changes)


def named_columns(values: Any) -> dict[Any, Any]:
    """Return the columns of a matrix, frame or dict, by the names that formulaic gives them."""
    return dict(as_columns(values).items())


def is_stateful(function: Any) -> bool:
    """Tell whether a function is a formulaic transform that learns from the data."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def call_with_state(function: Callable[..., Any], state: Any, /, *args: Any, **options: Any) -> Any:
    """Call a stateful transform. It fills an empty `state`, and otherwise goes by it."""
    return function(*args, _state=state, **options)


def relearn_scaler(state: dict[str, Any], count: int, mean: float, squares: float) -> None:
    """Set what `center` or `scale` learned, from a column's sum of `squares` about its mean."""
    # A value that the user gave is an array, and one that is turned off is None.
    if isinstance(state["center"], np.floating):
        state["center"] = np.float64(mean)
    if isinstance(state["scale"], np.floating):
        away = mean - (0.0 if state["center"] is None else state["center"])
        state["scale"] = np.sqrt((squares + count * away**2) / (count - state["ddof"]))


def knots_in(state: Any) -> int:
    """Count the knots that a spline learned."""
    return int(np.size(state.get("knots", ()))) if isinstance(state, dict) else 0


def is_sound_state(state: dict[Any, Any]) -> bool:
    """Tell whether what a transform learned is numbers of the shapes that it would have learned."""
    for name, value in state.items():
        if name in ("alpha", "norms2") and isinstance(value, dict):
            value = list(value.values())
        if value is not None:
            array = np.asarray(value, float)
            most = {"constraints": 2, "lower_bound": 0, "upper_bound": 0}.get(name, 1)
            if array.ndim > most or max(array.shape, default=0) > 3000:
                return False
    return True


def parse_node(node: Any) -> tuple[str, list[Any]]:
    """Return the operator or token at a node of formulaic's syntax tree, and its operands."""
    if hasattr(node, "operator"):
        return node.operator.symbol, list(node.args)
    return getattr(node, "token", ""), []


def set_factorisation(model: Any, pseudo_inverse: Any, unscaled_covariance: Any) -> None:
    """Give a statsmodels linear model of full rank what its `fit` would work out."""
    model.pinv_wexog, model.normalized_cov_params = pseudo_inverse, unscaled_covariance
    model.wexog_singular_values = np.linalg.svd(model.wexog, compute_uv=False)
    model.rank = len(unscaled_covariance)


def pandas_data_class() -> Any:
    """Return the class of a statsmodels model's `data`, in which `anova_lm` looks for the terms."""
    from statsmodels.base.data import PandasData  # Slow to import.

    return PandasData


def set_covariance(result: Any, covariance: Any, degrees: float) -> None:
    """Replace the covariance and the degrees of freedom behind a statsmodels result's tests."""
    inner = getattr(result, "_results", result)
    inner.cov_params_default, inner.df_resid_inference = covariance, degrees


def recast(result: Any, kind: type) -> Any:
    """Give what a statsmodels wrapper holds a subclass of its own class, and return that."""
    result._results.__class__ = kind
    return result._results


def is_asked_by_maketables() -> bool:
    """Tell whether the property that calls this is being read by maketables' choice of a reader.

    That package takes anything with `params`, `bse` and `pvalues` for a statsmodels result, before
    it looks for its own plug-in attributes. `register_extractor` can only add a later reader.
    """
    return sys._getframe(2).f_globals.get("__name__") == "maketables.extractors"


def zone_file(zone: Any) -> str:
    """Return the path that a dateutil time zone was read from, or nothing."""
    return str(getattr(zone, "_filename", ""))


def tree_order(tree: Any) -> Any:
    """Return a KDTree's points in the order of its leaves, in which near ones stand together."""
    return tree.indices


def forget_trials(binomial: Any) -> None:
    """Clear the trials that a statsmodels Binomial remembers from the last model that used it."""
    binomial.n = 1


def caller_frame(depth: int) -> FrameType:
    """Return the frame so many calls above the function that calls this."""
    return sys._getframe(depth + 1)
