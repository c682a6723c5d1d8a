"""Evaluated factors to a design matrix; formulaic supplies contrasts and interactions."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Term
from formulaic.transforms import C

from segreg.errors import SegregError
from segreg.formula.data.columns import Level
from segreg.formula.evaluation.transforms import Categorised
from segreg.formula.evaluation.values import Block
from segreg.formula.parser.terms import MARK, MAX_COLUMNS, TOO_WIDE, factor_names
from segreg.runtime.jit import Array
from segreg.runtime.workers import blocks
from segreg.undocumented import with_metadata


@dataclass(frozen=True, eq=False)
class Coded:
    """A categorical factor as positions in its levels."""

    codes: Array
    levels: tuple[Level, ...]
    source: Categorised


Factors = Mapping[str, Array | Block | Coded]


def column_names(
    terms: tuple[Term, ...], factors: Factors, row: int
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """Name the design's columns by building one row, unless it would clearly be too wide.

    Also return each one's place in `terms`.
    """
    sizes = {
        name: len(value.levels) if isinstance(value, Coded) else len(value.columns)
        for name, value in factors.items()
        if isinstance(value, Coded | Block)
    }
    least = [math.prod(max(sizes.get(f, 1) - 1, 1) for f in factor_names(t)) for t in terms]
    # With its margins, a term spans every combination of its levels.
    levels = {name: max(sizes[name], 2) for name in sizes if isinstance(factors[name], Coded)}
    spans = [math.prod(levels.get(f, 1) for f in factor_names(term)) for term in terms]
    width, sources = max(sum(least), *spans), {}
    names: tuple[str, ...] = ()
    if width <= MAX_COLUMNS and (plain := _plain_columns(terms, factors)):
        names, sources = _as_shown(plain), dict(enumerate(range(len(terms))))
    elif width <= MAX_COLUMNS:
        spec = _materialise(terms, factors, np.array([row]), 1).model_spec
        names = _as_shown(spec.column_names)
        sources = {j: terms.index(term) for term, at in spec.term_indices.items() for j in at}
    if max(width, len(names)) > MAX_COLUMNS:
        widest = f" (most from {max(sizes, key=sizes.__getitem__)!r})" if sizes else ""
        raise SegregError(
            f"The design would have at least {max(width, len(names)):,} columns{widest}; {TOO_WIDE}"
        )
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SegregError(f"Two design columns would be named {repeated[0]!r}. Rename that column.")
    return names, tuple(sources[j] for j in range(len(names)))


def _plain_columns(terms: tuple[Term, ...], factors: Factors) -> dict[str, Array | None] | None:
    """Return the columns by marked name if each term is the intercept (None) or one of numbers.

    That is the usual formula, and on a thousand rows formulaic would take a fifth of the fit.
    """
    columns: dict[str, Array | None] = {}
    for term in terms:
        names = list(factor_names(term))
        if str(term) == "1" and not columns:
            columns["Intercept"] = None
        elif len(term.factors) == len(names) == 1 and isinstance(factors[names[0]], np.ndarray):
            columns[names[0] + MARK] = cast(Array, factors[names[0]])
        else:
            return None
    return columns


def _as_shown(marked: Iterable[str]) -> tuple[str, ...]:
    """Take the marks out. A column that is named like the intercept or a dummy gets backticks."""
    names = {text: text.replace(MARK, "") for text in marked}
    counts = Counter(names.values())
    return tuple(
        f"`{name}`" if counts[name] > 1 and text == name + MARK else name
        for text, name in names.items()
    )


def fill_matrix(
    terms: tuple[Term, ...],
    factors: Factors,
    names: tuple[str, ...],
    rows: Array | None,
    out: Array,
) -> None:
    """Write the design of `rows` (None for all) into the leading columns of `out`."""
    plain = _plain_columns(terms, factors)
    for part in blocks(len(out), max(2_000_000 // len(names), 1000)):
        chosen, target = part if rows is None else rows[part], out[part]
        if plain:
            ones = np.broadcast_to(1.0, len(target))
            found = plain.keys()
            columns = [ones if c is None else c[chosen] for c in plain.values()]
        else:
            matrix = _materialise(terms, factors, chosen, len(target))
            found, columns = matrix.columns, [column.to_numpy() for _, column in matrix.items()]
        if _as_shown(found) != names:
            raise SegregError(
                "The formula gives other columns than it did in training. Check that the "
                "functions and variables it uses are unchanged."
            )
        for piece in blocks(len(target), 4096):  # Transposing in cache is twice as fast.
            for j, column in enumerate(columns):
                target[piece, j] = column[piece]


def _materialise(terms: tuple[Term, ...], factors: Factors, rows: Any, length: int) -> Any:
    context: dict[str, Any] = {}
    for name, value in factors.items():
        if isinstance(value, Coded):
            levels = pd.Index(value.levels, dtype=object)
            column = pd.Series(pd.Categorical.from_codes(value.codes[rows], levels))
            spans = value.source.spans_intercept
            context[name + MARK] = C(column, value.source.contrasts, spans_intercept=spans)
        elif isinstance(value, Block):
            columns = {key: column[rows] for key, column in value.columns.items()}
            context[name + MARK] = with_metadata(columns, value.metadata, kind="numerical")
        else:
            context[name + MARK] = value[rows]
    materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(length)), context=context)
    try:
        with np.errstate(all="ignore"):
            return materializer.get_model_matrix(Formula(list(terms)), na_action="ignore")
    except Exception as error:  # Contrasts are the caller's objects, and can raise anything.
        raise SegregError(
            f"Cannot build the design: {str(error).replace(MARK, '')} "
            "Check the contrasts given to C(...)."
        ) from error
