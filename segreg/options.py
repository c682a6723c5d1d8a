"""Check the options of `fit`, before any work is done."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from joblib import cpu_count

from segreg.errors import SegregError
from segreg.formula.columns import level_of
from segreg.formula.correlation import Structure
from segreg.formula.options import KINDS, Covariance, Options
from segreg.formula.syntax import Parts
from segreg.formula.terms import split_roles
from segreg.search.cost import Settings

DASK, MERGE, HONEST, ROBUST, SIGMA = "Dask", 'method="merge"', "honest=True", "cov_type=", "sigma="
CORRELATION, SHARED, ABSORB = "correlation=", "shared(...)", "absorb(...)"
FAMILY, LOSS, CONTINUOUS = "family=", 'loss="huber"', "continuous=True"
REGIMES, CUTS, CYCLIC = "regimes=True", "cuts=", "cyclic(...)"
MODELS = (CORRELATION, SHARED, ABSORB, FAMILY, LOSS, CONTINUOUS)

REFUSED = {
    **{
        (MERGE, model): "The paper's method is least squares in each piece, with independent errors"
        for model in MODELS
    },
    **{(SIGMA, model): "The noise is estimated with the model" for model in MODELS},
    (HONEST, CORRELATION): "The two halves of the rows would share their errors",
    (ROBUST, CORRELATION): 'The errors already allow for it, and only "cluster" adds to that',
    (LOSS, CORRELATION): "Huber's loss has no likelihood to learn a correlation by",
    (LOSS, FAMILY): "A family has its own deviance",
    (HONEST, CONTINUOUS): "The standard errors already allow for the estimated bends",
    (REGIMES, CONTINUOUS): "Two stretches of a line that bends cannot be the same line",
    (CYCLIC, CONTINUOUS): "Lines that meet have two ends, and a circle has none",
    (MERGE, CYCLIC): "The paper's cells halve an interval, which has two ends",
    (MERGE, REGIMES): "The paper's method has a fit for each piece",
    (SIGMA, REGIMES): "The noise is estimated with the model",
    **{(option, CUTS): "Given cuts need no search" for option in (MERGE, SIGMA, HONEST)},
}
NOT_ON_DASK = (MERGE, HONEST, *MODELS)


def refuse_mixes(used: Collection[str], cov_type: str) -> None:
    """Raise at the first pair that does not work."""

    def shown(name: str) -> str:
        return f"cov_type={cov_type!r}" if name == ROBUST else name

    if DASK in used:
        for name in (*NOT_ON_DASK, ROBUST) if cov_type == "HAC" else NOT_ON_DASK:
            if name in used:
                raise SegregError(
                    f"{shown(name)} is not supported with a Dask frame. Leave it out, or fit in "
                    "memory after .compute()."
                )
    for (one, other), reason in REFUSED.items():
        if one in used and other in used:
            raise SegregError(
                f"{shown(one)} cannot be combined with {other}. {reason}. Leave one of them out."
            )


COV_KEYWORDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "time", "groups", "kernel", "use_correction"),
}
STEERING = ("method", "max_pieces", "min_size", "penalty", "stop", "k", "sigma", "n_pieces")
MOST_NAMES = 3  # A longer list of groups has a label for each row.


def without_idle_auto(options: Options) -> Options:
    """Take the errors as independent where "auto" has no say.

    That is so under the paper's model, and where both the pieces and the fit are named.
    """
    search = options.search
    is_fixed = (options.given and not options.regimes) or 1 in (search.n_pieces, search.max_pieces)
    is_idle = search.method == "merge" or search.sigma or (is_fixed and options.names_its_fit)
    is_auto = options.correlation and options.correlation.auto
    return replace(options, correlation=None) if is_auto and is_idle else options


def with_bends_of_shape(options: Options) -> Options:
    """Ask for the two bends that `flat="middle"` and `flat="ends"` have."""
    if options.flat not in ("middle", "ends"):
        return options
    start, search = f'flat="{options.flat}" has two bends and three pieces.', options.search
    if options.cuts is not None:
        if sum(len(set(map(str, own))) for own in options.cuts.values()) != 2:
            raise SegregError(f"{start} Give two cuts, or leave out cuts=.")
        return options
    if (search.n_pieces or 3) != 3 or (search.max_pieces or 3) < 3:
        raise SegregError(f"{start} Leave out n_pieces and max_pieces.")
    return options.with_search(n_pieces=3, max_pieces=None)


def check_mix(options: Options, parts: Parts, dask: bool) -> None:
    """Refuse what cannot be combined."""
    search, kind, roles = options.search, options.covariance.kind, split_roles(parts.terms)
    used = {
        CYCLIC: any(period is not None for period in parts.periods),
        DASK: dask,
        MERGE: search.method == "merge",
        HONEST: options.honest,
        ROBUST: kind not in ("nonrobust", "cluster"),
        SIGMA: search.sigma,
        CORRELATION: options.correlation and not options.correlation.auto,
        SHARED: roles.shared,
        ABSORB: roles.absorbed,
        FAMILY: options.family,
        LOSS: options.loss,
        CONTINUOUS: options.continuous,
        REGIMES: options.regimes,
        CUTS: options.given,
    }
    refuse_mixes([name for name, value in used.items() if value], kind)
    if options.flat and not options.continuous:
        raise SegregError("flat= is for lines that meet. Add continuous=True.")
    # A penalty still says how readily given pieces join.
    steering = ["max_pieces", "n_pieces", "min_size"] + ([] if options.regimes else ["penalty"])
    for name in _changed(search) if options.given else ():
        if name in steering:
            raise SegregError(f"With cuts= there is no search for {name} to steer. Leave it out.")


def check_min_size(search: Settings, rows: int) -> None:
    """Refuse a `min_size` that no piece of so many rows could meet."""
    if search.min_size > rows:
        raise SegregError(
            f"min_size={search.min_size} is more than the {rows:,} rows there are to partition. "
            "Lower it."
        )


def _changed(search: Settings) -> dict[str, Any]:
    """Return the arguments that steer the search and were not left at their defaults."""
    values = vars(search) | {"min_size": search.share or search.min_size}
    return {name: values[name] for name in STEERING if values[name] != getattr(Settings, name)}


def call_text(formula: str, options: Options) -> str:
    """Write the call of `fit`, with the options that were not left at their defaults."""
    keywords, kind = dict(options.covariance.options), options.covariance.kind
    if groups := list(map(_shown, options.groups)):
        keywords["groups"] = groups if len(groups) > 1 else groups[0]
    if options.time is not None:
        keywords["time"] = _shown(options.time)
    given = _changed(options.search) | {
        "family": options.family and _Shown(options.family.call),
        "loss": options.loss,
        "continuous": options.continuous or None,
        "flat": options.flat,
        "cuts": None if options.cuts is None else _shown_cuts(options.cuts),
        "regimes": options.regimes or None,
        "correlation": _shown_correlation(options.correlation),
        "weights": _shown(options.weights),
        "cov_type": None if options.covariance.is_default else kind,
        "cov_kwds": keywords or None,
        "honest": options.honest or None,
        "seed": options.search.seed or None,
    }
    arguments = [repr(" ".join(formula.splitlines())), "data"]
    arguments += [f"{name}={value!r}" for name, value in given.items() if value is not None]
    return f"segreg.fit({', '.join(arguments)})"


class _Shown(str):
    def __repr__(self) -> str:
        return str(self)


def _shown(source: Any) -> Any:
    return source if source is None or isinstance(source, str) else _Shown("<array>")


def _shown_correlation(structure: Structure | None) -> str | None:
    if structure is None:
        return _Shown("None")
    return None if structure.auto else structure.text


def _shown_cuts(cuts: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {name: [level_of(value) for value in values] for name, values in cuts.items()}


def check_cuts(cuts: Any) -> dict[str, list[Any]] | None:
    """Return a list of positions for each coordinate that is named."""
    if cuts is None:
        return None
    if not isinstance(cuts, Mapping):
        raise SegregError(
            f"cuts must be a dict by coordinate, such as {{'t': [37]}}, not {cuts!r}."
        )
    return {
        name: list(given) if pd.api.types.is_list_like(given) else [given]
        for name, given in cuts.items()
    }


def whole(name: str, value: Any, least: int = 1) -> int | None:
    """Return a whole number of at least `least`, or None."""
    if value is None:
        return None
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**63
    ):
        raise SegregError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return the choice that `value` is."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in choices:
        raise SegregError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choices[choices.index(value)]


def amount(name: str, value: Any, zero: bool) -> float:
    """Return a number above 0; with `zero`, of at least 0."""
    valid = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or not 0 <= float(value) <= 1e70 or (value == 0 and not zero):
        limit = "of at least 0" if zero else "above 0"
        raise SegregError(f"{name} must be a finite number {limit}, not {value!r}.")
    return float(value)


def check_search(
    method: Any,
    max_pieces: Any,
    min_size: Any,
    penalty: Any,
    stop: Any,
    k: Any,
    sigma: Any,
    n_pieces: Any,
    seed: Any,
) -> Settings:
    """Check the options that steer the search."""
    share = float(min_size) if isinstance(min_size, Real) and 0 < float(min_size) < 1 else None
    search = Settings(
        one_of("method", method, ("refine", "merge")),
        whole("max_pieces", max_pieces),
        whole("n_pieces", n_pieces),
        0 if share else whole("min_size (or a share under 1)", min_size) or 0,
        amount("penalty", penalty, zero=True),
        whole("stop", stop),
        whole("k", k),
        None if sigma is None else amount("sigma", sigma, zero=False),
        whole("seed", seed, 0) or 0,
        share,
    )
    other, foreign = "merge", ["stop", "k"]
    if method == "merge":
        other, foreign = "refine", ["max_pieces", "n_pieces", "min_size", "penalty"]
    for name in _changed(search):
        if name in foreign:
            raise SegregError(
                f"{name} is an option of method={other!r}, not of method={method!r}. "
                f"Leave it out, or pass method={other!r}."
            )
    if stop is not None and k is not None:
        raise SegregError("k sets stop, so they cannot both be given. Pass one of them.")
    if n_pieces is not None and (max_pieces is not None or search.penalty != 1):
        raise SegregError(
            "n_pieces fixes the number of pieces, so max_pieces and penalty have nothing to "
            "choose. Leave them out."
        )
    return search


def check_covariance(cov_type: Any, cov_kwds: Any) -> tuple[Covariance, tuple[Any, ...], Any]:
    """Check the kind of standard errors; also return its groups and its time."""
    spelled = {kind.lower(): kind for kind in KINDS}
    named = one_of("cov_type", spelled.get(str(cov_type).lower(), cov_type), (None, *KINDS))
    kind = named or "nonrobust"
    if not isinstance(cov_kwds, Mapping | None):
        raise SegregError(f"cov_kwds must be a dict, such as {{'maxlags': 4}}, not {cov_kwds!r}.")
    options, known = dict(cov_kwds or {}), COV_KEYWORDS.get(kind, ())
    if unknown := [key for key in options if key not in known]:
        remedy = f"It takes {', '.join(known)}." if known else "Choose a cov_type that uses it."
        raise SegregError(f"cov_type={named!r} has no use for {unknown[0]!r} in cov_kwds. {remedy}")
    if known and options.get(known[0]) is None:
        example = {"groups": "column"} if kind == "cluster" else {"maxlags": 4}
        raise SegregError(f"cov_type={kind!r} needs {known[0]}. Pass cov_kwds={example}.")
    groups, time = _ways(options.pop("groups", None)), options.pop("time", None)
    if len(groups) > (2 if kind == "cluster" else 1):
        most = "one or two columns" if kind == "cluster" else "one column"
        raise SegregError(f"cov_type={kind!r} takes {most} of groups, not {len(groups)}.")
    if kind == "HAC" and groups and time is None:
        raise SegregError(
            "cov_type='HAC' needs time beside groups. Add 'time': column to cov_kwds."
        )
    for key, value in options.items():
        choices = ("bartlett", "uniform") if key == "kernel" else (True, False)
        options[key] = whole(key, value, 0) if key == "maxlags" else one_of(key, value, choices)
    return Covariance(kind, options, len(groups), time is not None, not named), groups, time


def _ways(groups: Any) -> tuple[Any, ...]:
    """Return a name or an array for each way of grouping the rows."""
    if groups is None:
        return ()
    if isinstance(groups, pd.DataFrame):
        return tuple(column for _, column in groups.items())
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return tuple(groups.T)
    if isinstance(groups, list | tuple) and 0 < len(groups) <= MOST_NAMES:
        names = all(isinstance(item, str) for item in groups) and len(set(groups)) == len(groups)
        if names or all(map(pd.api.types.is_list_like, groups)):
            return tuple(groups)
    return (groups,)


def count_threads(n_jobs: Any) -> int:
    """Return the number of threads: all cores for None or -1, all but one for -2, and so on."""
    if n_jobs is None or (isinstance(n_jobs, Integral) and int(n_jobs) < 0):
        return max(cpu_count() + 1 + int(n_jobs or -1), 1)
    return min(whole("n_jobs (or -1 for all cores)", n_jobs) or 1, 256)
