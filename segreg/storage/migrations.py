"""Bring the content of an older file up to the current version."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from segreg.formula.coordinates import DAY
from segreg.formula.correlation import Term, parse_correlation
from segreg.formula.syntax import outline, split_at
from segreg.formula.terms import parse_formula
from segreg.model.distributions import gaussian_likelihood
from segreg.model.parts import balanced_variances
from segreg.model.statistics import FitStatistics
from segreg.storage.fields import INFINITE, write_fields
from segreg.storage.formulas import CYCLE
from segreg.storage.schema import STATISTICS, read_sums

Content = dict[str, Any]
UNSAVED_TEST = (
    "A test whose statistic was not saved found the residuals clearly dependent, so pieces may be "
    "spurious. Fit the model again."
)


def _from_version_1(content: Content) -> Content:
    """Version 2 added correlated errors, and made the tests of dependence one verdict."""
    checks = content["residuals"]
    verdict = {"correlation": checks["moran"], "pvalue": checks["moran_pvalue"], "remedy": "auto"}
    shown_by_moran = (checks["moran"] or 0) > 0.05 and checks["moran_pvalue"] < 1e-3
    notes = [UNSAVED_TEST] if checks["dependent"] and not shown_by_moran else []
    return content | {
        "correlation": None,
        "field": None,
        "call": content["call"] | {"converged": True},
        "pieces": content["pieces"] | {"shared": [], "joint": None, "df_term": None},
        "residuals": checks | {"dependence": verdict, "notes": notes},
    }


def _from_version_2(content: Content) -> Content:
    """Version 3 added exact column types, trends, notes and the models beyond least squares."""

    def untyped(holder: Content) -> Content:
        return holder | {"columns": [c | {"form": "", "categories": []} for c in holder["columns"]]}

    call, pieces = content["call"] | {"loss": None, "continuous": False}, content["pieces"]
    size, joint = len(pieces["nobs"]) * len(content["terms"]), pieces["joint"]
    changes = {
        "df_resid": [
            n - sum(kept) for n, kept in zip(pieces["nobs"], pieces["estimable"], strict=True)
        ],
        "joint": joint and np.reshape(joint, (size, size)).tolist(),
        "scale": None,
    }
    return untyped(content) | {
        "correlation": content["correlation"] and untyped(content["correlation"]),
        "call": call | {"search": call["search"] | {"n_pieces": None, "ample": None}},
        **dict.fromkeys(("family", "reference", "overall", "effects")),
        **{name: [] for name in ("shared", "absorbed", "outcomes")},
        "pieces": pieces | changes,
        "trends": [[None, None]] * len(content["terms"]),
        "voids": [[None, None]] * len(content["coordinates"]),
        "residuals": {"notes": []} | content["residuals"],
    }


def _from_version_3(content: Content) -> Content:
    """Version 4 gave every model its statistics and its parts, and effects exact errors."""
    call, pieces, parts = content["call"], content["pieces"] | {"baseline": None}, {}
    if content["field"] is not None:
        parts["field"] = content["field"] | {"dummies": {"row": [], "column": [], "value": []}}
    if (effects := content["effects"]) is not None:
        start = np.cumsum([0, *(len(levels) for _, levels in content["absorbed"])])
        if min(effects["weight"]) < 0:
            raise ValueError("an absorbed level has a negative weight")
        with np.errstate(all="ignore"):
            variances = balanced_variances(np.array(effects["weight"], float), start)
        means = {"row": effects["level"], "column": effects["slot"], "value": effects["means"]}
        parts["effects"] = effects | {"variances": variances.tolist(), "root": [], "means": means}
        pieces["baseline"] = effects["baseline"]
    call = call | {"cov_ways": int(call["cov_type"] == "cluster"), "cov_timed": False}
    call["allowances"] = {"inflation": [1, 1, 1], "factor": None, "weight_cap": None}
    return content | {
        "call": call | {"dropped": call["dropped"] | {"separated": 0}},
        "pieces": pieces,
        "statistics": _statistics_of_version_3(content),
        "parts": parts,
    }


def _statistics_of_version_3(content: Content) -> Content:
    """Return the statistics of a version 3 file that are not least squares' own."""
    pieces, field, overall, family = (content[k] for k in ("pieces", "field", "overall", "family"))
    if field is not None:
        combination = np.c_[-np.array(pieces["coefficients"], float), np.ones(len(pieces["rss"]))]
        residuals = np.einsum("kij,kj->ki", np.array(pieces["factor"], float), combination)
        log_weight = content["log_weight"] - field["log_determinant"]
        llf = gaussian_likelihood(sum(pieces["rss"]), sum(pieces["nobs"]), log_weight)
        return {
            "unexplained": float((residuals**2).sum()),
            "pooled": field["pooled"],
            "llf": INFINITE if llf == np.inf else llf,
        }
    if overall is None:
        if family is not None or content["call"]["loss"] is not None:
            raise ValueError("its kind of model does not match its parts")
        return {}
    statistics = {
        name: overall[name] for name in ("deviance", "null", "one_piece", "pooled", "sigma")
    }
    statistics |= {"unexplained": overall["deviance"], "typical": overall["means"]}
    statistics["runaways"] = overall["remarks"]
    if content["effects"] is None:
        statistics["llf"] = overall["llf"]
    if family is not None and family["name"] in ("binomial", "poisson", "negative binomial"):
        statistics["sigma"] = 1.0
    return statistics


def _from_version_4(content: Content) -> Content:
    """Version 5 made the correlation a sum, and added fitted shapes and robust effects."""
    parts, correlation, family = dict(content["parts"]), content["correlation"], content["family"]
    if "effects" in parts:
        kept = {
            k: parts["effects"][k]
            for k in ("values", "variances", "centre", "rank", "root", "means")
        }
        parts["effects"] = kept | dict.fromkeys(("system", "leaning", "null"))
    terms = []
    if "field" in parts:
        structure, names = parse_correlation(correlation["text"]), []
        if structure.auto:
            names = [column["name"] for column in correlation["columns"]]
        (term,) = structure.terms or [Term.of(tuple(names))]
        units = [[unit] for unit in correlation["units"]]
        own = {"text": term.text, "by": list(term.by), "coordinates": names, "units": units}
        terms.append(correlation | own)
        field = parts["field"]
        layer = {
            "terms": [term.text],
            "variances": [1 - field["nugget"]],
            "labels": [],
            "values": [],
        }
        parts["field"] = field | {"layers": [field | layer], "noise": 0.0}
    return content | {
        "call": content["call"] | {"names_nugget": False},
        "correlation": correlation and {"text": correlation["text"], "terms": terms},
        "family": family and family | {"fits_shape": False},
        "field": parts.get("field"),
        "effects": parts.get("effects"),
    }


def _from_version_5(content: Content) -> Content:
    """Version 6 added regimes, given cuts, flat ends, and what a trend's report needs."""
    sizes, (coordinate, *others), line = content["pieces"]["nobs"], content["coordinates"], None
    if not others and coordinate["name"] in content["terms"]:
        unit = 1.0 if coordinate["kind"] == "number" else DAY
        line = [content["terms"].index(coordinate["name"]), coordinate["origin"] / unit, 1 / unit]
    return content | {
        "call": content["call"] | {"flat": None, "given": False, "regimes": False},
        "regimes": list(range(len(sizes))),
        "sizes": sizes,
        "restrictions": 0,
        "line": line,
        "reference": content["reference"] and content["reference"] | {"bounds": []},
        "residuals": content["residuals"] | {"bends": []},
    }


def _from_version_6(content: Content) -> Content:
    """Version 7 added what the default allows for, fields without rows, cycles and jumps."""
    call, rows = content["call"], sum(content["sizes"])
    uneven = [] if call["allowances"]["weight_cap"] is None else ["the weights"]
    changes = {
        "allowances": call["allowances"] | {"terms": [], "uneven": uneven, "heavy_tailed": False},
        "frame_rows": None,
        "cov_default": False,
        "adjustments": {"uneven": False, "clusters": None},
        "distinct": [len(own["levels"]) or rows for own in content["coordinates"]],
    }
    content = content | _without_cycles(content)
    field = content["field"] and content["field"] | {"weights_scale_field": True}
    pieces = content["pieces"] | {"bias": None}
    content = content | _with_current_formula(content) | {"statistics": _all_statistics(content)}
    return content | {
        "call": call | changes,
        "pieces": pieces,
        "field": field,
        "through_origin": False,
        "residuals": content["residuals"] | {"jumps": []},
    }


def _without_cycles(content: Content) -> Content:
    """Say that nothing wraps. Brackets keep a call of the user's own `cyclic` from being ours."""
    start, coordinates = split_at(content["formula"], "|")
    found = [c | dict.fromkeys(CYCLE, 0.0) for c in content["coordinates"]]
    correlation, field = content["correlation"], content["field"]
    changes: Content = {"coordinates": found}
    if "cyclic" in content["variables"]:
        for own in found:
            if re.match(r"cyclic\s*\(", own["name"]):
                coordinates = coordinates.replace(own["name"], f"({own['name']})")
                own["name"] = f"({own['name']})"
        changes["formula"] = f"{start} | {coordinates}"
    if correlation:
        terms = [t | {"periods": [0.0] * len(t["columns"])} for t in correlation["terms"]]
        changes["correlation"] = correlation | {"terms": terms}
    if field:
        layers = [own | {"is_cyclic": [0] * len(own["extent"])} for own in field["layers"]]
        changes["field"] = field | {"layers": layers}
    return changes


def _all_statistics(content: Content) -> Content:
    """Fill in the statistics that a file lacks with those of least squares on its sums."""
    if content["statistics"].keys() >= STATISTICS.keys():
        return content["statistics"]
    pieces, terms = content["pieces"], content["terms"]
    sums = read_sums(content, len(pieces["nobs"]), len(terms))
    intercept = terms[0] == "Intercept" and np.allclose(sums.total[:, 0], sums.weight)
    with np.errstate(all="ignore"):
        known = FitStatistics.of_sums(sums, sum(pieces["rss"]), intercept, content["has_constant"])
    return write_fields(known, STATISTICS) | content["statistics"]


def _with_current_formula(content: Content) -> Content:
    """Spell out what earlier releases left implicit in a formula, its columns and its constants."""
    formula, columns = content["formula"], content["columns"]
    if own := {"shared", "absorb"}.intersection(content["variables"]):
        response, terms = split_at(formula, "~")
        formula = f"{response} ~ {_with_plain_calls(terms, own)}"
    if any(column["kind"] == "number" and not column["form"] for column in columns):
        # Up to version 2, an expression saw all numbers as floats, unless it took them as labels.
        parsed = parse_formula(formula, tuple(c["name"] for c in columns), tuple(content["dot"]))
        labels = {
            name for e in parsed.expressions if e.labels_column for name in e.columns.values()
        }
        columns = [
            c | {"form": "integer" if c["name"] in labels else "float64"}
            if c["kind"] == "number" and not c["form"]
            else c
            for c in columns
        ]
    constants = {
        key: {name: _with_units(value) for name, value in content[key].items()}
        for key in ("variables", "state")
    }
    return {"formula": formula, "columns": columns} | constants


def _with_plain_calls(terms: str, names: set[str]) -> str:
    """Write calls of the user's own `shared` or `absorb` as code, which the parser leaves alone."""
    calls = list(re.finditer(rf"(?<![\w.])({'|'.join(names)}|)\((_*)\)", outline(terms)))
    for call in reversed(calls):
        inner = terms[call.start(2) : call.end(2)]
        new = f"{{({call[1]}({inner}))}}" if call[1] else f"({_with_plain_calls(inner, names)})"
        terms = terms[: call.start()] + new + terms[call.end() :]
    return terms


def _with_units(value: Any) -> Any:
    """Give each date and duration in a saved value the unit that pandas reads it in."""
    match value:
        case {"time": [str(text), zone]}:
            return {"time": [text, zone, pd.Timestamp(text).unit]}
        case {"duration": str(text)}:
            return {"unit": pd.Timedelta(text).unit} | value
        case dict():
            return {key: _with_units(item) for key, item in value.items()}
        case list():
            return list(map(_with_units, value))
    return value


STEPS: tuple[Callable[[Content], Content], ...] = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
)
VERSION = len(STEPS) + 1


def migrate(content: Content, version: int) -> Content:
    """Apply each step from `version` on."""
    for step in STEPS[version - 1 :]:
        content = step(content)
    return content
