"""A model as the content of a file of the current version.

Coefficients, errors and shrunk coefficients are stored, not derived again, so that a later
release predicts the same even if its methods differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segreg.core.partition import Partition
from segreg.formula.correlation import AUTO, Structure, Term
from segreg.formula.design import Dropped
from segreg.formula.encoder import Encoder
from segreg.formula.options import FLAT, KINDS, LOSSES, Covariance, Options
from segreg.inference.diagnostics import Checks
from segreg.inference.independence import Verdict
from segreg.inference.model import Call, ErrorAdjustments, Line, Model, Ranges
from segreg.inference.shrinkage import Shrunk
from segreg.model.estimates import Estimates
from segreg.model.parts import Effects, Part
from segreg.model.statistics import FitStatistics
from segreg.model.sums import Sums
from segreg.report.sheet import make_sheet
from segreg.search.cost import Settings
from segreg.selection.weights import DesignEffect, SearchAdjustments, SearchWeights
from segreg.storage import formulas, parts
from segreg.storage.consistency import check_model
from segreg.storage.fields import (
    BOOL,
    INT,
    STATISTIC,
    TEXT,
    TEXT_BY_PIECE,
    TEXTS,
    Codec,
    expect,
    keyed,
    number_tuple,
    numbers,
    one_of,
    optional,
    plain,
    read_fields,
    record,
    texts,
    to_array,
    write_fields,
)

# Shapes are in regimes k, terms p, the columns of [X y], distinct coefficients, cuts and axes.
SUMS = {
    "nobs": numbers("k", dtype=np.int64),
    "weight": numbers("k"),
    "total": numbers("k", "columns"),
    "factor": numbers("k", "columns", "columns"),
    "plain_factor": optional(numbers("k", "columns", "columns")),
}
ALL_SUMS = {"shift": numbers("columns"), "log_weight": numbers()}
ESTIMATES = {
    "estimable": numbers("k", "p", dtype=bool),
    "coefficients": numbers("k", "p"),
    "rss": numbers("k"),
    "df_resid": numbers("k"),
    "inverse": numbers("k", "p", "p"),
    "cov_root": keyed("spread", numbers("k", "p", "p", gaps=True)),
    "df_test": numbers("k", gaps=True),
    "notes": TEXT_BY_PIECE,
    "joint": optional(numbers("distinct", "distinct")),
    "df_term": optional(numbers("k", "p", gaps=True)),
    "scale": optional(numbers("k", gaps=True)),
    "against": keyed("baseline", optional(numbers("k", "p", dtype=np.intp))),
    "bias": optional(numbers("k", "p")),
}
SHRUNK = {
    "coefficients": keyed("shrunk", numbers("k", "p")),
    "leverage_root": keyed("shrunk_reach", numbers("k", "p", "p", gaps=True)),
}
CUTS = {
    "axis": numbers("cuts", dtype=np.intp),
    "position": numbers("cuts"),
    "children": numbers("cuts", 2, dtype=np.intp),
    "gap": numbers("cuts", 2),
}
STATISTICS = {
    **dict.fromkeys(("deviance", "unexplained", "null", "one_piece", "llf"), STATISTIC),
    **dict.fromkeys(("sigma", "bias", "levelled", "within"), STATISTIC),
    "pooled": numbers("p"),
    "one_piece_rank": INT,
    "typical": numbers("k"),
    "rates": optional(numbers("k")),
    "separation": keyed("runaways", TEXT_BY_PIECE),
}
MODEL = {
    "sizes": numbers("pieces", dtype=np.int64),
    "statistics": record(FitStatistics, STATISTICS),
    "extent": numbers("axes", 3),
    "has_constant": BOOL,
}
RANGES = {
    "trends": numbers("p", 2, gaps=True),
    "voids": numbers("axes", 2, gaps=True),
    "line": optional(
        Codec(list, lambda v, _: Line(expect(v[0], int), *to_array(v[1:], (2,)).tolist()))
    ),
}
DROPPED = {"missing": INT, "zero_weight": INT, "columns": TEXTS, "separated": INT}
CALL = {
    "text": TEXT,
    "dropped": record(Dropped, DROPPED),
    "distinct": number_tuple("axes", np.int64),
    "search_rows": optional(INT),
    "frame_rows": optional(INT),
    "converged": BOOL,
    "error_adjustments": keyed(
        "adjustments", record(ErrorAdjustments, {"uneven": BOOL, "clusters": optional(TEXT)})
    ),
}
OPTIONS = {"loss": one_of(LOSSES), "continuous": BOOL, "flat": one_of(FLAT), "regimes": BOOL}
COVARIANCE = {
    "kind": keyed("cov_type", one_of(KINDS)),
    "options": keyed("cov_kwds", plain(dict)),
    "ways": keyed("cov_ways", INT),
    "timed": keyed("cov_timed", BOOL),
    "is_default": keyed("cov_default", BOOL),
}
COUNT = Codec(lambda count: count or None, lambda value, _: expect(value, int, True) or 0)
SEARCH = {
    **dict.fromkeys(("max_pieces", "stop", "k", "n_pieces"), optional(INT)),
    "min_size": COUNT,
    "ample": COUNT,
    "method": TEXT,
    "penalty": numbers(),
    "sigma": optional(numbers()),
}
SEARCH_WEIGHTS = {"uneven": TEXTS, "heavy_tailed": BOOL}
VERDICT = {"correlation": STATISTIC, "pvalue": STATISTIC, "remedy": TEXT}
CHECKS = {
    **dict.fromkeys(("normality", "equal_variance", "equal_variance_in_space"), STATISTIC),
    "quantiles": number_tuple(5),
    "verdict": keyed("dependence", record(Verdict, VERDICT)),
    "exact": BOOL,
    "nobs": INT,
    "notes": TEXTS,
    "bends": numbers(None, 3, gaps=True),
    "jumps": numbers(None, 2, gaps=True),
}


@dataclass(frozen=True, eq=False)
class Saved:
    """A model, with what could not be worked out again without its rows."""

    model: Model
    checks: Checks
    shrunk: Shrunk


def without_rows(model: Model) -> Model:
    """Return a model with only the parameters of its correlation, and no places or groups."""
    if model.field is None:
        return model
    kept: list[Part] = [model.field.without_places()]
    if (effects := model.part(Effects)) and model.encoder.absorbed:
        kept.append(effects.without_random_means())
    locators = {term: replace(own, units=()) for term, own in model.encoder.locators.items()}
    return replace(model, parts=tuple(kept), encoder=replace(model.encoder, locators=locators))


def encode(saved: Saved) -> dict[str, Any]:
    """Return a model as plain lists and dicts."""
    model, options, adjustments = saved.model, saved.model.options, saved.model.call.adjustments
    guiding = adjustments.correlation.terms if adjustments.correlation else ()
    call = {
        **write_fields(model.call, CALL),
        **write_fields(options, OPTIONS),
        **write_fields(options.covariance, COVARIANCE),
        "search": write_fields(options.search, SEARCH),
        "seed": options.search.seed,
        "given": options.given,
        "names_nugget": bool(options.correlation and options.correlation.names_nugget),
        "allowances": {
            **write_fields(adjustments.weights, SEARCH_WEIGHTS),
            "inflation": list(adjustments.design_effect),
            "factor": adjustments.factor,
            "terms": [[list(term.columns), list(term.by)] for term in guiding],
        },
    }
    return {
        **formulas.encode(model.encoder),
        **write_fields(model, MODEL),
        **write_fields(model.ranges, RANGES),
        **write_fields(model.sums, ALL_SUMS),
        **parts.encode(model.parts),
        "call": call,
        "cuts": write_fields(model.partition, CUTS),
        "regimes": model.partition.regimes.tolist(),
        "restrictions": model.fits.restrictions,
        "pieces": write_fields(model.sums, SUMS)
        | write_fields(model.fits, ESTIMATES)
        | write_fields(saved.shrunk, SHRUNK),
        "residuals": write_fields(saved.checks, CHECKS),
    }


def decode(content: Mapping[str, Any], variables: Mapping[str, Any] | None) -> Saved:
    """Rebuild a model, checking every type and shape."""
    encoder = formulas.decode(content, variables)
    partition, pieces = _partition(content, len(encoder.coordinates)), content["pieces"]
    k, p = partition.n_regimes, len(encoder.terms)
    sizes = {"k": k, "p": p, "columns": p + 1, "distinct": k * p - (k - 1) * len(encoder.shared)}
    sizes |= {"axes": partition.axes, "pieces": partition.n_pieces}
    sums = read_sums(content, k, p)
    fits = Estimates(
        sums.shift,
        shared=encoder.shared,
        restrictions=expect(content["restrictions"], int),
        **read_fields(pieces, ESTIMATES, **sizes),
    )
    call = content["call"]
    model = Model(
        call=Call(adjustments=_adjustments(call["allowances"]), **read_fields(call, CALL, **sizes)),
        options=_options(call, encoder),
        encoder=encoder,
        partition=partition,
        sums=sums,
        fits=fits,
        parts=parts.decode(content, encoder, fits),
        ranges=Ranges(**read_fields(content, RANGES, **sizes)),
        **read_fields(content, MODEL, **sizes),
    )
    check_model(model)
    checks = Checks(**read_fields(content["residuals"], CHECKS))
    with np.errstate(all="ignore"):
        make_sheet(model, checks, None)  # It reads nearly everything, so faults show now.
    return Saved(model, checks, Shrunk(**read_fields(pieces, SHRUNK, **sizes)))


def read_sums(content: Mapping[str, Any], k: int, p: int) -> Sums:
    """Read the sums of k regimes of p terms."""
    by_piece = read_fields(content["pieces"], SUMS, k=k, columns=p + 1)
    sums = Sums(**by_piece, **read_fields(content, ALL_SUMS, columns=p + 1))
    if sums.nobs.min() < 1 or sums.weight.min() <= 0:
        raise ValueError("a piece has no rows")
    return sums


def _partition(content: Mapping[str, Any], axes: int) -> Partition:
    """Read the cuts, and check that they form a tree, since compiled code will trust it."""
    size = len(content["cuts"]["axis"])
    cuts = read_fields(content["cuts"], CUTS, cuts=size)
    axis, children = cuts["axis"], cuts["children"]
    inner, leaves = children >= 0, np.unique(~children[children < 0])
    if (
        ((axis < 0) | (axis >= axes)).any()
        or not np.array_equal(np.sort(children[inner]), np.arange(1, size))
        or (inner & (children <= np.arange(size)[:, None])).any()
        or not np.array_equal(leaves, np.arange(len(leaves)))
    ):
        raise ValueError("its cuts do not form a tree")
    regimes = to_array(content["regimes"], (max(len(leaves), 1),), np.int32)
    partition = Partition(axes, regimes=regimes, **cuts)
    if (partition.with_regimes(regimes).regimes != regimes).any():
        raise ValueError("its regimes are out of order")
    return partition


def _adjustments(content: Mapping[str, Any]) -> SearchAdjustments:
    design_effect = DesignEffect(*to_array(content["inflation"], (3,)).tolist())
    if not 1 <= design_effect.slopes <= design_effect.level or design_effect.discount <= 0:
        raise ValueError("its search's adjustments are out of range")
    terms = tuple(Term.of(texts(columns), texts(by)) for columns, by in content["terms"])
    weights = SearchWeights(**read_fields(content, SEARCH_WEIGHTS))
    guide = Structure(AUTO, terms) if terms else None
    return SearchAdjustments(design_effect, expect(content["factor"], str, True), weights, guide)


def _options(call: Mapping[str, Any], encoder: Encoder) -> Options:
    structure = None
    if encoder.correlation and encoder.locators:
        terms, names_nugget = tuple(encoder.locators), expect(call["names_nugget"], bool)
        structure = Structure(encoder.correlation.text, terms, names_nugget)
    return Options(
        search=Settings(seed=expect(call["seed"], int), **read_fields(call["search"], SEARCH)),
        correlation=structure,
        family=encoder.family,
        cuts={} if expect(call["given"], bool) else None,
        covariance=Covariance(**read_fields(call, COVARIANCE)),
        honest=call["search_rows"] is not None,
        **read_fields(call, OPTIONS),
    )
