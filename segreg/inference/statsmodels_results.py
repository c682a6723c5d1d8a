"""Each piece's statsmodels result."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from segreg.core import undocumented
from segreg.core.jit import Array
from segreg.core.qr import choose_shift
from segreg.errors import SegregError
from segreg.formula.design import Design
from segreg.formula.encoder import Encoder
from segreg.formula.options import Covariance
from segreg.inference.model import Model
from segreg.model.coefficients import WorkingFit
from segreg.model.estimates import Estimates, fit_pieces
from segreg.model.losses import Deviance
from segreg.model.sandwich import with_sandwich
from segreg.model.sums import sum_pieces


def _common_part(model: Model, design: Design) -> Array:
    """Return what the shared terms and the absorbed effects add to each row."""
    shared = design.table[:, :-1] @ (np.nan_to_num(model.fits.params[0]) * ~model.fits.varying)
    return shared + sum(part.fitted(design) for part in model.parts)


def ols_result(model: Model, piece: int, design: Design) -> Any:
    """Return OLS on the terms that vary, with all else as an offset."""
    encoder, covariance = model.encoder, model.covariance
    if model.is_plain and not model.partition.has_ties:
        return statsmodels_result(model.fits, piece, design, encoder, covariance)
    table = design.table * np.r_[model.fits.varying, 1]
    if not model.loss.has_link:
        table[:, -1] -= _common_part(model, design)
    design = replace(design, table=table)
    return statsmodels_result(_least_squares(model, design), 0, design, encoder, covariance)


def _least_squares(model: Model, design: Design, curvatures: Array | None = None) -> Estimates:
    """Fit some rows in one piece, with the model's kind of standard errors."""
    one = np.zeros(len(design), np.int32)
    sums = sum_pieces(design, one, 1, choose_shift(design.table, model.own_intercept))
    fits = fit_pieces(sums, model.own_intercept)
    rows = replace(WorkingFit.of_least_squares(design, one, fits), curvatures=curvatures)
    return with_sandwich(fits, rows, model.covariance)


def _set_errors(result: Any, fits: Estimates, piece: int, kept: Array) -> None:
    """Give a statsmodels result a piece's covariance, and the degrees of freedom of its tests."""
    root = fits.unshifted_root(fits.cov_root[piece])[kept]
    root[~fits.estimable[piece, kept]] = np.nan
    undocumented.set_covariance(result, root @ root.T, fits.df_test[piece])


def matching_result(model: Model, piece: int, design: Design) -> Any:
    """Return the GLM or RLM of a piece's rows, begun at our estimate."""
    from segreg.inference.statsmodels_classes import Columns, GLMResults, RLMResults

    encoder, regime = model.encoder, int(model.partition.regimes[piece])
    kept = model.plain.estimable[regime]
    if not kept.any():
        raise SegregError(f"No term can be estimated in piece {piece}. Keep the intercept.")
    y = pd.Series(design.table[:, -1], design.index, name=encoder.parsed.response.name)
    names = np.array(encoder.terms, object)[kept]
    x = pd.DataFrame(design.table[:, :-1][:, kept], design.index, names)
    fit, kind = (_glm, GLMResults) if encoder.family else (_rlm, RLMResults)
    try:
        # The model has given its own warnings of separation and of exact fits.
        with warnings.catch_warnings(action="ignore"):
            result = fit(model, regime, design, y, x)
    except (ArithmeticError, ValueError) as error:
        raise SegregError(
            f"statsmodels cannot fit piece {piece}, as when its responses are all alike ({error}). "
            "Use params, bse and predict of the whole result."
        ) from None
    inner = undocumented.recast(result, kind)
    inner.columns = Columns(encoder, kept)
    if not encoder.family:
        inner.roots = design.root_weights()
    return result


def _rlm(model: Model, piece: int, design: Design, y: pd.Series, x: pd.DataFrame) -> Any:
    """Fit an RLM, with the model's own scale where ties would make statsmodels' vanish."""
    from statsmodels.robust.robust_linear_model import RLM  # Slow to import.

    from segreg.inference.statsmodels_classes import GivenScale

    roots, kept, fits = design.root_weights(), model.plain.estimable[piece], model.fits
    response, terms = (y - _common_part(model, design)) * roots, x.mul(roots, axis=0)
    start = np.nan_to_num(fits.params[piece, kept])
    options: dict[str, Any] = {"tol": 1e-10, "conv": "coefs"}
    if len(start) > 1:  # statsmodels 0.14 fails on a start of one number.
        options["start_params"] = start
    scale = np.sqrt(fits.variance[piece])
    if not model.pools_noise and np.median(np.abs(response - terms @ start)) < 0.67 * scale:
        options["scale_est"] = GivenScale(scale)
    result = RLM(response, terms).fit(**options)
    if model.covariance.kind != "nonrobust":  # RLM has no cov_type.
        _set_errors(result, fits, piece, kept)
    return result


def _glm(model: Model, piece: int, design: Design, y: pd.Series, x: pd.DataFrame) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM  # Slow to import.
    from statsmodels.stats.sandwich_covariance import weights_uniform

    family, covariance, kept = model.encoder.family, model.covariance, model.plain.estimable[piece]
    assert family is not None
    offset = _common_part(model, design) + (0.0 if design.offset is None else design.offset)
    keywords = covariance.keywords(design)
    if keywords.pop("kernel", None) == "uniform":
        keywords["weights_func"] = weights_uniform
    response: Any = y
    weights = design.weights
    if family.name == "binomial" and weights is not None:  # Only then are the trials counted.
        response, weights = pd.DataFrame({y.name: y * weights, "failures": (1 - y) * weights}), None
    distribution, offsets = copy.deepcopy(family.distribution), offset if offset.any() else None
    result = GLM(response, x, distribution, offset=offsets, var_weights=weights).fit(
        np.nan_to_num(model.fits.params[piece, kept]),
        scale=None if family.known_dispersion else "X2",
        cov_type="nonrobust" if piece in model.fits.notes else covariance.kind,
        cov_kwds=keywords,
        use_t=not family.known_dispersion,
    )
    if piece in model.fits.notes:
        _set_errors(result, model.fits, piece, kept)
    if (covariance.timed or covariance.ways > 1) and piece not in model.fits.notes:
        # statsmodels would count lags in rows, and correct two ways by another rule.
        eta = x.to_numpy() @ result.params.to_numpy() + offset
        one = np.zeros(len(design), np.int32)
        working_response = Deviance(family).working_response(
            y.to_numpy(), eta, design.root_weights() ** 2, one
        )
        table = np.column_stack([design.table[:, :-1] * kept, working_response.residuals])
        rows = replace(design, table=table, weights=working_response.weights)
        _set_errors(result, _least_squares(model, rows, working_response.curvatures), 0, kept)
    return result


def statsmodels_result(
    fits: Estimates,
    piece: int,
    design: Design,
    encoder: Encoder,
    covariance: Covariance,
) -> Any:
    """Fit a piece's rows in statsmodels, giving it our factorisation in place of its own.

    Its pseudo-inverse would take a column of large values, such as Unix time, for aliased.
    """
    from statsmodels.regression import linear_model as lm

    from segreg.inference.statsmodels_classes import (
        Columns,
        OLSResults,
        RegressionResults,
        TermData,
    )

    kept, terms, response = fits.estimable[piece], encoder.terms, encoder.parsed.response.name
    if not kept.any():
        raise SegregError(f"No term can be estimated in piece {piece}. Keep the intercept.")
    y = pd.Series(design.table[:, -1], design.index, name=response)
    x = pd.DataFrame(design.table[:, :-1][:, kept], design.index, np.array(terms, object)[kept])
    if design.weights is None:
        model, results_class = lm.OLS(y, x), OLSResults
    else:
        model, results_class = lm.WLS(y, x, design.weights), RegressionResults
    weighted = (design.table[:, :-1] - fits.shift[:-1]) * design.root_weights()[:, None]
    inverse = fits.unshifted_root(fits.inverse[piece])[np.ix_(kept, kept)]
    pseudo_inverse = inverse @ (weighted @ fits.inverse[piece][:, kept]).T
    unscaled = inverse @ inverse.T
    undocumented.set_factorisation(model, pseudo_inverse, unscaled)
    result = results_class(
        model,
        fits.unshifted(fits.coefficients[piece])[kept],
        unscaled,
        cov_type="nonrobust" if piece in fits.notes else covariance.kind,
        cov_kwds=covariance.keywords(design),
        use_t=True,
    )
    if covariance.kind != "nonrobust" or piece in fits.notes:
        _set_errors(result, fits, piece, kept)
    result.columns = Columns(encoder, kept)
    model.data = TermData(y, x, weights=design.weights, columns=result.columns)
    return lm.RegressionResultsWrapper(result)
