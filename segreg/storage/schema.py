"""A model as the content of a file of the current version.

Coefficients, errors and shrunk coefficients are stored, not derived again, so that a later
release predicts the same even if its methods differ.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.final.statistics import FitStatistics
from segreg.estimate.fits import TANGLED, Fits
from segreg.estimate.parts import Part
from segreg.estimate.review.allowances import Allowances, Inflation
from segreg.estimate.review.weights import SearchWeights
from segreg.estimate.sums import Sums
from segreg.formula.correlation import AUTO, Structure, Term
from segreg.formula.covariance import KINDS, Covariance
from segreg.formula.design import Dropped
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.options import FLAT, LOSSES, Options
from segreg.geometry.partition import Partition
from segreg.inference.coefficients.shrinkage import Shrunk
from segreg.inference.diagnostics.checks import Checks
from segreg.inference.diagnostics.independence import Verdict
from segreg.inference.model import Adjustments, Call, Model
from segreg.inference.ranges import Line, Ranges
from segreg.report.sheet import make_sheet
from segreg.search.settings import Settings
from segreg.storage import formulas, parts, statistics
from segreg.storage.consistency import check_model
from segreg.storage.values import expect, from_array, texts, to_array

COUNTS = ("max_pieces", "min_size", "stop", "k", "n_pieces", "ample")
TESTS = ("normality", "equal_variance", "equal_variance_in_space")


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
    """Return plain lists and dicts."""
    model, checks, allowances = saved.model, saved.checks, saved.model.call.allowances
    call, sums, fits, partition = model.call, model.sums, model.fits, model.partition
    structure = model.options.correlation
    guiding = allowances.correlation.terms if allowances.correlation else ()
    arrays = {
        "nobs": sums.nobs,
        "weight": sums.weight,
        "total": sums.total,
        "factor": sums.factor,
        "estimable": fits.estimable.astype(int),
        "coefficients": fits.coefficients,
        "shrunk": saved.shrunk.coefficients,
        "shrunk_reach": saved.shrunk.leverage_root,
        "rss": fits.rss,
        "inverse": fits.inverse,
        "spread": fits.spread,
        "df_test": fits.df_test,
        "df_resid": fits.df_resid.astype(float),
        "plain_factor": sums.plain_factor,
        "scale": fits.scale,
        "joint": fits.joint,
        "df_term": fits.df_term,
        "baseline": fits.against,
        "bias": fits.bias,
    }
    by_piece = {name: None if a is None else from_array(a) for name, a in arrays.items()}
    return formulas.encode(model.encoder) | {
        "call": {
            "text": call.text,
            "search": _from_search(model.options.search),
            "allowances": {
                "inflation": list(allowances.inflation),
                "factor": allowances.factor,
                "terms": [[list(term.columns), list(term.by)] for term in guiding],
                "uneven": list(allowances.weights.uneven),
                "heavy_tailed": allowances.weights.heavy_tailed,
            },
            "loss": model.options.loss,
            "continuous": model.continuous,
            "flat": model.options.flat,
            "given": model.options.given,
            "regimes": model.options.regimes,
            "names_nugget": bool(structure and structure.names_nugget),
            "cov_type": model.covariance.kind,
            "cov_kwds": model.covariance.options,
            "cov_ways": model.covariance.ways,
            "cov_timed": model.covariance.timed,
            "cov_default": model.covariance.is_default,
            "adjustments": call.adjustments._asdict(),
            "distinct": list(call.distinct),
            "seed": model.options.search.seed,
            "dropped": vars(call.dropped) | {"columns": list(call.dropped.columns)},
            "search_rows": call.search_rows,
            "on_dask": call.on_dask,
            "converged": call.converged,
        },
        "cuts": {
            name: from_array(getattr(partition, name))
            for name in ("axis", "position", "children", "gap")
        },
        "pieces": by_piece | {"notes": [[piece, note] for piece, note in fits.notes.items()]},
        "regimes": from_array(partition.regimes),
        "sizes": from_array(model.sizes),
        "restrictions": fits.restrictions,
        "line": model.ranges.line and list(model.ranges.line),
        "shift": from_array(sums.shift),
        "log_weight": sums.log_weight,
        "extent": from_array(model.extent),
        "has_constant": model.has_constant,
        "trends": from_array(model.ranges.trends),
        "voids": from_array(model.ranges.voids),
        "statistics": statistics.encode(model.statistics),
        **parts.encode(model.parts),
        "residuals": {name: from_array(getattr(checks, name)) for name in ("quantiles", *TESTS)}
        | {
            "exact": checks.exact,
            "bends": from_array(np.where(np.isfinite(checks.bends), checks.bends, np.nan)),
            "nobs": checks.nobs,
            "notes": list(checks.notes),
            "dependence": {
                "correlation": from_array(checks.verdict.correlation),
                "pvalue": from_array(checks.verdict.pvalue),
                "remedy": checks.verdict.remedy,
            },
        },
    }


def _from_search(search: Settings) -> dict[str, Any]:
    counts = {name: getattr(search, name) or None for name in COUNTS}
    return counts | {"method": search.method, "penalty": search.penalty, "sigma": search.sigma}


def decode(content: Mapping[str, Any], variables: Mapping[str, Any] | None) -> Saved:
    """Rebuild a model, checking every type and shape."""
    encoder = formulas.decode(content, variables)
    partition = _partition(content["cuts"], len(encoder.coordinates))
    regimes = to_array(content["regimes"], (partition.n_pieces,), np.int32)
    partition = partition.with_regimes(regimes)
    if (partition.regimes != regimes).any():
        raise ValueError("its regimes are out of order")
    pieces, k, p = content["pieces"], partition.n_regimes, len(encoder.terms)
    square, slots = (k, p + 1, p + 1), k * p - (k - 1) * len(encoder.shared)
    sums = Sums(
        to_array(content["shift"], (p + 1,)),
        to_array(pieces["nobs"], (k,), np.int64),
        to_array(pieces["weight"], (k,)),
        to_array(pieces["total"], (k, p + 1)),
        to_array(pieces["factor"], square),
        None if pieces["plain_factor"] is None else to_array(pieces["plain_factor"], square),
        float(to_array(content["log_weight"], ())),
    )
    estimable = to_array(pieces["estimable"], (k, p), bool)
    fits = Fits(
        sums.shift,
        estimable,
        to_array(pieces["coefficients"], (k, p)),
        to_array(pieces["rss"], (k,)),
        to_array(pieces["df_resid"], (k,)),
        to_array(pieces["inverse"], (k, p, p)),
        to_array(pieces["spread"], (k, p, p), gaps=True),
        to_array(pieces["df_test"], (k,), gaps=True),
        {expect(piece, int): expect(note, str) for piece, note in pieces["notes"]},
        encoder.shared,
        None if pieces["joint"] is None else to_array(pieces["joint"], (slots, slots)),
        None if pieces["df_term"] is None else to_array(pieces["df_term"], (k, p), gaps=True),
        None if pieces["scale"] is None else to_array(pieces["scale"], (k,), gaps=True),
        None if pieces["baseline"] is None else to_array(pieces["baseline"], (k, p), np.intp),
        expect(content["restrictions"], int),
        None if pieces["bias"] is None else to_array(pieces["bias"], (k, p)),
    )
    if not TANGLED <= fits.baseline.min() <= fits.baseline.max() < k:
        raise ValueError("a coefficient is the difference from no piece")
    if sums.nobs.min() < 1 or sums.weight.min() <= 0 or fits.rss.min() < 0:
        raise ValueError("a piece has no rows, or a negative sum of squares")
    extent = to_array(content["extent"], (partition.axes, 3))
    has_constant = expect(content["has_constant"], bool)
    ranges = Ranges(
        to_array(content["trends"], (p, 2), gaps=True),
        to_array(content["voids"], (partition.axes, 2), gaps=True),
        None if content["line"] is None else _line(content["line"], encoder),
    )
    call = _call(content["call"], partition.axes)
    with np.errstate(all="ignore"):
        least_squares = FitStatistics.of_sums(sums, fits, encoder.intercept, has_constant)
    model = Model(
        call,
        _options(content, encoder),
        encoder,
        partition,
        to_array(content["sizes"], (partition.n_pieces,), np.int64),
        sums,
        fits,
        statistics.decode(content["statistics"], least_squares),
        parts.decode(content, encoder, fits),
        extent,
        has_constant,
        ranges,
    )
    check_model(model)
    leverage_root = to_array(pieces["shrunk_reach"], (k, p, p), gaps=True)
    shrunk = Shrunk(to_array(pieces["shrunk"], (k, p)), leverage_root)
    saved = Saved(model, _checks(content["residuals"]), shrunk)
    with np.errstate(all="ignore"):
        make_sheet(model, saved.checks, None)  # It reads nearly everything, so faults show now.
    return saved


def _partition(cuts: Mapping[str, Any], axes: int) -> Partition:
    """Check that the cuts form a tree; compiled code follows them without looking."""
    size = len(cuts["axis"])
    axis = to_array(cuts["axis"], (size,), np.intp)
    children = to_array(cuts["children"], (size, 2), np.intp)
    inner, leaves = children >= 0, np.unique(~children[children < 0])
    if (
        ((axis < 0) | (axis >= axes)).any()
        or not np.array_equal(np.sort(children[inner]), np.arange(1, size))
        or (inner & (children <= np.arange(size)[:, None])).any()
        or not np.array_equal(leaves, np.arange(len(leaves)))
    ):
        raise ValueError("its cuts do not form a tree")
    position, gap = to_array(cuts["position"], (size,)), to_array(cuts["gap"], (size, 2))
    return Partition(axes, axis, position, children, gap)


def _line(content: Any, encoder: Encoder) -> Line:
    line = Line(expect(content[0], int), *to_array(content[1:], (2,)).tolist())
    if not 0 <= line.column < len(encoder.terms) or not line.rate or len(encoder.coordinates) > 1:
        raise ValueError("its line is not among its terms")
    return line


def _search(search: Mapping[str, Any], seed: int) -> Settings:
    counts: dict[str, Any] = {
        name: expect(search[name], int) for name in COUNTS if search[name] is not None
    }
    sigma = None if search["sigma"] is None else float(to_array(search["sigma"], ()))
    penalty = float(to_array(search["penalty"], ()))
    return Settings(
        expect(search["method"], str), penalty=penalty, sigma=sigma, seed=seed, **counts
    )


def _call(call: Mapping[str, Any], axes: int) -> Call:
    dropped, adjusted = call["dropped"], call["adjustments"]
    return Call(
        expect(call["text"], str),
        _allowances(call["allowances"]),
        Dropped(
            expect(dropped["missing"], int),
            expect(dropped["zero_weight"], int),
            texts(dropped["columns"]),
            expect(dropped["separated"], int),
        ),
        tuple(to_array(call["distinct"], (axes,), np.int64).tolist()),
        expect(call["search_rows"], int, True),
        expect(call["on_dask"], bool),
        expect(call["converged"], bool),
        Adjustments(expect(adjusted["uneven"], bool), expect(adjusted["clusters"], str, True)),
    )


def _allowances(content: Mapping[str, Any]) -> Allowances:
    """Read all but the rows' weights, which mean nothing without the rows."""
    inflation = Inflation(*to_array(content["inflation"], (3,)).tolist())
    weights = SearchWeights(texts(content["uneven"]), expect(content["heavy_tailed"], bool))
    if not 1 <= inflation.slopes <= inflation.level or inflation.discount <= 0:
        raise ValueError("its search's allowances are out of range")
    terms = tuple(Term.of(texts(columns), texts(by)) for columns, by in content["terms"])
    guide = Structure(AUTO, terms) if terms else None
    return Allowances(inflation, expect(content["factor"], str, True), weights, guide)


def _options(content: Mapping[str, Any], encoder: Encoder) -> Options:
    call, structure = content["call"], None
    if encoder.correlation and encoder.locators:
        terms, names_nugget = tuple(encoder.locators), expect(call["names_nugget"], bool)
        structure = Structure(encoder.correlation.text, terms, names_nugget)
    covariance = Covariance(
        KINDS[KINDS.index(call["cov_type"])],
        expect(call["cov_kwds"], dict),
        expect(call["cov_ways"], int),
        expect(call["cov_timed"], bool),
        expect(call["cov_default"], bool),
    )
    return Options(
        search=_search(call["search"], expect(call["seed"], int)),
        correlation=structure,
        family=encoder.family,
        loss=LOSSES[LOSSES.index(call["loss"])],
        continuous=expect(call["continuous"], bool),
        flat=FLAT[FLAT.index(call["flat"])],
        cuts={} if expect(call["given"], bool) else None,
        regimes=expect(call["regimes"], bool),
        covariance=covariance,
        honest=call["search_rows"] is not None,
    )


def _checks(checks: Mapping[str, Any]) -> Checks:
    def statistic(value: Any) -> float:
        return float(to_array(value, (), gaps=True))

    found = checks["dependence"]
    normality, in_terms, in_space = (statistic(checks[name]) for name in TESTS)
    return Checks(
        tuple(to_array(checks["quantiles"], (5,)).tolist()),
        normality,
        in_terms,
        in_space,
        Verdict(
            statistic(found["correlation"]),
            statistic(found["pvalue"]),
            expect(found["remedy"], str),
        ),
        expect(checks["exact"], bool),
        expect(checks["nobs"], int),
        texts(checks["notes"]),
        to_array(checks["bends"], (len(checks["bends"]), 3), gaps=True),
    )
