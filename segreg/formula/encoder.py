"""What a formula learned from the training rows, and the encoding of any rows with it."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C

from segreg.core.jit import Array
from segreg.core.undocumented import with_metadata
from segreg.core.workers import blocks
from segreg.errors import SegregError
from segreg.formula.columns import Kind, Level, conform, kind_of, odd_value, to_numbers
from segreg.formula.coordinates import Coordinate
from segreg.formula.correlation import Structure, Term
from segreg.formula.design import Design
from segreg.formula.evaluator import Evaluator
from segreg.formula.family import Family
from segreg.formula.frames import Frame
from segreg.formula.locator import Locator, TermColumns, kept, new_columns
from segreg.formula.shapes import Reference
from segreg.formula.syntax import LAGS, Expression
from segreg.formula.terms import MARK, MAX_COLUMNS, TOO_WIDE, Parsed, factor_names, parse_formula
from segreg.formula.transforms import Block, Categorised, Value, level_codes


@dataclass(frozen=True, eq=False)
class Coded:
    """A categorical factor as positions in its levels."""

    codes: Array
    levels: tuple[Level, ...]
    source: Categorised


Factors = Mapping[str, Array | Block | Coded]


def column_names(
    terms: tuple[FormulaicTerm, ...], factors: Factors, row: int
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


def _plain_columns(
    terms: tuple[FormulaicTerm, ...], factors: Factors
) -> dict[str, Array | None] | None:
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
    terms: tuple[FormulaicTerm, ...],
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


def _materialise(terms: tuple[FormulaicTerm, ...], factors: Factors, rows: Any, length: int) -> Any:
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


LARGEST = 1e70  # Of a value, and of its inverse, so that squares of ratios stay finite.


@dataclass(frozen=True, eq=False)
class Encoder:
    """What a formula learned from the training rows, as plain values that can be saved."""

    formula: str
    kinds: dict[str, Kind | None]
    """The columns that the formula reads; None for a matrix of the caller's."""
    dot: tuple[str, ...]
    context: dict[str, Any]
    """The caller's constants and functions that the formula uses."""
    state: dict[str, Any]
    levels: dict[str, tuple[Level, ...]]
    coordinates: tuple[Coordinate, ...]
    terms: tuple[str, ...]
    """The names of the design's columns."""
    not_row_wise: tuple[str, ...] = ()
    """Expressions whose value in one row depends on the other rows."""
    correlation: Structure | None = None
    """`correlation=`, as it was asked for."""
    locators: dict[Term, Locator] = field(default_factory=dict)
    """How rows are placed in each term of the correlation."""
    sources: tuple[int, ...] = ()
    """By design column, its place in `parsed.terms`. A loaded model has no use for it."""
    trust: bool = True
    """Whether the formula may run as Python."""
    shared: tuple[int, ...] = ()
    """The design columns that have one coefficient for all pieces."""
    absorbed: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    """The levels of each absorbed factor."""
    family: Family | None = None
    outcomes: tuple[Level, ...] = ()
    """Failure and success, if a binomial response has levels."""
    reference: Reference | None = None
    """The CRS, if the data had shapes."""
    cautions: tuple[str, ...] = ()
    """What looks mistyped in the training data. A saved model has it among its notes."""
    through_origin: bool = False
    """Lines that meet were asked for with no intercept. `formula` has one, for the later pieces."""

    @property
    def parsed(self) -> Parsed:
        """The formula's expressions and terms."""
        return parse_formula(self.formula, tuple(self.kinds), self.dot)

    @property
    def varying(self) -> Array:
        """By design column: each piece has its own coefficient."""
        return np.isin(np.arange(len(self.terms)), self.shared, invert=True)

    @property
    def has_exposure(self) -> bool:
        """Whether an offset under a log link makes this a model of rates."""
        return bool(self.parsed.offsets and self.family and self.family.link_name == "log")

    @property
    def intercept(self) -> bool:
        """Whether the design's first column is the intercept."""
        return not factor_names(self.parsed.terms[0]) and self.terms[0] == "Intercept"

    @property
    def unordered(self) -> Array:
        """By coordinate: the order of its levels is learned from the response."""
        return np.array([coordinate.kind == "unordered" for coordinate in self.coordinates])

    @property
    def cyclic(self) -> Array:
        """By coordinate: it wraps."""
        return np.array([coordinate.period > 0 for coordinate in self.coordinates])

    def with_seam(self, axis: int, below: float, above: float) -> "Encoder":
        """Cut a cyclic coordinate open midway between two positions."""
        coordinates, old = list(self.coordinates), self.coordinates[axis]
        seam = float(old.as_typed((below + above) / 2))
        coordinates[axis] = replace(old, seam=seam, margin=float(above - below) / 2)
        return replace(self, coordinates=tuple(coordinates))

    @property
    def borrowed(self) -> set[str]:
        """The dates that "auto" took from the frame. A row may lack them, unlike the formula's."""
        names = {name for locator in self.locators.values() for name in locator.columns}
        return names - set(self.kinds) if self.correlation and self.correlation.auto else set()

    def column_of(self, term: str) -> int:
        """Return the place of a term that the caller names."""
        if not isinstance(term, str) or term not in self.terms:
            raise SegregError(f"{term!r} is not a term. Choose from {', '.join(self.terms[:20])}.")
        return self.terms.index(term)

    def evaluator(self, frame: Frame, expressions: Iterable[Expression]) -> Evaluator:
        """Read the columns that some expressions need, as the kinds they had in training."""
        columns = {}
        for name in dict.fromkeys(name for e in expressions for name in e.columns.values()):
            column, kind = frame.read(name, "The new data"), self.kinds[name]
            columns[name] = column if kind is None else conform(column, kind, name)
        return Evaluator(
            columns, len(frame), self.context, self.state, kinds=self.kinds, trust=self.trust
        )

    def _needed(self, regressors: bool) -> tuple[Expression, ...]:
        parsed = self.parsed
        terms = parsed.factors + parsed.offsets + parsed.absorbed
        return parsed.coordinates + terms if regressors else parsed.coordinates

    def columns_read(self, regressors: bool = True, field: bool = False) -> list[str]:
        """List the columns of new data that `encode_new` reads with these arguments."""
        names = [name for e in self._needed(regressors) for name in e.columns.values()]
        return names + [name for own in self.locators.values() for name in own.columns if field]

    def encode_new(
        self, frame: Frame, regressors: bool = True, field: bool = False
    ) -> tuple[Design, Array]:
        """Encode the complete rows of new data, and tell which those are.

        With `field`, they are placed in the field too.
        """
        needed = self._needed(regressors)
        evaluator = self.evaluator(frame, needed)
        keep = np.ones(len(frame), bool)
        for expression in needed if len(frame) else ():
            keep &= ~evaluator.missing(expression)
            if expression.name in self.not_row_wise and not expression.calls() & LAGS:
                warnings.warn(
                    f"{expression.name} depends on the other rows, so it means something else in "
                    "new data. Use center(), scale() or a column computed beforehand.",
                    stacklevel=4,
                )
        names = [name for own in self.locators.values() for name in own.columns] if field else []
        borrowed = self.borrowed.intersection(names)
        columns = new_columns((name for name in names if name not in borrowed), frame)
        for column in columns.values():
            keep &= column.notna().to_numpy()
        columns |= {name: frame.dates(name) for name in borrowed}
        design = self.encode(evaluator, frame.index, keep, regressors, response=False)
        return self.located(design, kept(columns, keep)) if field else design, keep

    def located(self, design: Design, columns: Mapping[str, pd.Series]) -> Design:
        """Place a design's rows in the terms of `correlation=`, given the columns they read."""
        source = TermColumns(columns, self.coordinates, design.coordinates)
        locations = {term: locator.locate(source) for term, locator in self.locators.items()}
        return replace(design, locations=locations)

    def terms_of(self, frame: Frame) -> Array:
        """Return the design's columns alone, with NaN in rows that have a gap."""
        parsed, table = self.parsed, np.full((len(frame), len(self.terms)), np.nan)
        evaluator, keep = self.evaluator(frame, parsed.factors), np.ones(len(frame), bool)
        for expression in parsed.factors if len(frame) else ():
            keep &= ~evaluator.missing(expression)
        if keep.any():
            complete = table[keep]
            fill_matrix(
                parsed.terms,
                self.factors(evaluator, keep),
                self.terms,
                np.flatnonzero(keep),
                complete,
            )
            table[keep] = complete
        return table

    def encode(
        self, evaluator: Evaluator, index: pd.Index, keep: Array, regressors: bool, response: bool
    ) -> Design:
        """Build the design of the rows `keep`, none of which has a missing value."""
        parsed, n = self.parsed, int(keep.sum())
        rows = None if n == len(keep) else np.flatnonzero(keep)
        chosen = slice(None) if rows is None else rows
        table = np.zeros((n, len(self.terms) + 1 if regressors else 1))
        coordinates = np.empty((len(self.coordinates), n))
        index = index[chosen].copy(deep=True)
        if not n:
            absorbed = np.zeros((len(self.absorbed), 0), np.int32) if self.absorbed else None
            return Design(table, coordinates, index, absorbed=absorbed)
        for axis, expression in enumerate(parsed.coordinates):
            coordinates[axis] = self.coordinates[axis].encode(evaluator.value(expression), keep)[
                chosen
            ]
            if response:
                refuse_infinite(coordinates[axis], expression.name, index)
        if not regressors:
            return Design(table, coordinates, index)

        fill_matrix(parsed.terms, self.factors(evaluator, keep), self.terms, rows, table)
        offset = None
        for expression in parsed.offsets:
            values = numbers_of(evaluator.value(expression), expression.name, "The offset")[chosen]
            refuse_infinite(values, expression.name, index)
            offset = values + (0.0 if offset is None else offset)
        if response:
            y = self._response(evaluator, keep)[chosen]
            table[:, -1] = y if offset is None or self.family else y - offset
        if not np.einsum("ij,ij->", table, table) <= LARGEST**2:
            names = (*self.terms, parsed.response.name)
            for name, column in zip(names, table.T, strict=True):
                refuse_infinite(column, name, index, LARGEST)
        codes = [
            level_codes(
                labels_of(evaluator.value(e), e.name).data, self.absorbed[e.name], e.name, keep
            )
            for e in parsed.absorbed
        ]
        absorbed = np.array(codes, np.int32)[:, chosen] if codes else None
        return Design(table, coordinates, index, offset=offset, absorbed=absorbed)

    def _response(self, evaluator: Evaluator, keep: Array) -> Array:
        value, name = evaluator.value(self.parsed.response), self.parsed.response.name
        if self.outcomes:
            return level_codes(labels_of(value, name).data, self.outcomes, name, keep).astype(float)
        return numbers_of(value, name, "The response")

    def factors(self, evaluator: Evaluator, keep: Array) -> Factors:
        """Evaluate the factors, as numbers or as codes."""
        found: dict[str, Array | Block | Coded] = {}
        for expression in self.parsed.factors:
            name, value = expression.name, evaluator.value(expression)
            if name in self.levels:
                source = value if isinstance(value, Categorised) else Categorised(value)
                codes = level_codes(source.data, self.levels[name], name, keep)
                found[name] = Coded(codes, self.levels[name], source)
            else:
                found[name] = (
                    value if isinstance(value, Block) else numbers_of(value, name, "The term")
                )
        return found


def numbers_of(value: Value, name: str, role: str) -> Array:
    """Return a value that must be one column of numbers."""
    if isinstance(value, Block) or getattr(value, "ndim", 1) != 1:
        raise SegregError(f"{role} {name!r} has several columns. It must be one.")
    column = value.data if isinstance(value, Categorised) else value
    if isinstance(value, Categorised) or kind_of(column).name == "category":
        raise SegregError(
            f"{role} {name!r} holds text or levels, such as {odd_value(column)!r}. Convert it to "
            'numbers, for example with pd.to_numeric, or pd.read_csv(..., decimal=",", '
            "na_values=[...])."
        )
    return to_numbers(column)


def labels_of(value: Value, name: str) -> Categorised:
    """Return a value that must be one column of labels."""
    if isinstance(value, Block):
        raise SegregError(f"{name!r} has several columns. It must be one column of labels.")
    return value if isinstance(value, Categorised) else Categorised(value)


def in_rows(rows: Array, index: pd.Index) -> str:
    """Say where a fault is."""
    noun = "rows" if len(rows) > 1 else "row"
    return f"in {len(rows):,} {noun}, first at index {index[rows[0]]}"


def refuse_infinite(values: Array, name: str, index: pd.Index, largest: float = 1e308) -> None:
    """Raise at the first value that is infinite, or so large that its square would be."""
    if len(values) and not max(values.max(), -values.min()) <= largest:
        bad = np.flatnonzero(~(np.abs(values) <= largest))
        where = in_rows(bad, index)
        if np.isfinite(values[bad[0]]):
            raise SegregError(f"{name!r} is larger than {largest:g} {where}. Rescale it.")
        raise SegregError(
            f"{name!r} is infinite {where}. Remove those rows or set them to NaN; "
            "log(0) and division by 0 are common causes."
        )
