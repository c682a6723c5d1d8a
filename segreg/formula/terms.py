"""A formula as lists of expressions. formulaic does the algebra, and sees only placeholders."""

import ast
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from segreg.core.undocumented import parse_node
from segreg.errors import SegregError
from segreg.formula.syntax import (
    FORM,
    Expression,
    column_expression,
    outline,
    parse_expression,
    split_at,
    split_formula,
    tokens,
)

GAP = "gap"
"""Stands in the algebra where `shared(...)` or `absorb(...)` was."""
Tokens = list[tuple[bool, str]]


class Roles(NamedTuple):
    """Tokens of algebra, and the expressions of the absorbed factors."""

    varying: Tokens
    shared: Tokens
    absorbed: list[str]


def split_roles(terms: str) -> Roles:
    """Take the special calls out of the terms."""
    found, roles, depth = tokens(terms), Roles([], [], []), 0
    texts = ["+", *(text for _, text in found), "+"]
    for at, (is_factor, text) in enumerate(found):
        depth += (text == "(") - (text == ")")
        name = _special(text) if is_factor else None
        if name is None:
            roles.varying.append((is_factor, text))
            continue
        inner = split_at(text[len(name) + 1 : -1], ",")
        nested = any(_special(t) for part in inner for f, t in tokens(part) if f)
        if depth or nested or texts[at] != "+" or texts[at + 2] not in "+-":
            raise SegregError(
                f"{name}(...) must be a term of its own, added with '+'. Write any interaction "
                "inside it, as in shared(a:b)."
            )
        if not all(inner):
            raise SegregError(f"{name}(...) has an empty place. Name a term, as in {name}(w).")
        roles.varying.append((False, GAP))
        for part in inner:
            if name == "shared":
                roles.shared.extend([(False, "+"), *tokens(part)])
            else:
                roles.absorbed.extend(_factors(part))
    return roles


def _special(text: str) -> str | None:
    match = re.fullmatch(r"(shared|absorb)\(_*\)", outline(text))
    return match[1] if match else None


def _factors(text: str) -> list[str]:
    found = [token for token in tokens(text) if token != (False, "+")]
    if not all(is_factor for is_factor, _ in found):
        raise SegregError(
            f"absorb(...) takes columns with commas between them, not {text!r}. For the "
            "combinations of two factors, join their labels in a new column."
        )
    return [name for _, name in found]


MAX_COLUMNS = 1000
MAX_PRODUCTS = 100_000  # formulaic multiplies terms out before it removes repeats.
# It tells a factor from a number or an interaction that is spelled the same, as a column may be.
MARK = "\0\1"
TOO_WIDE = (
    f"the limit is {MAX_COLUMNS:,} design columns. "
    "Drop terms, pool rare levels, or move a categorical column into seg(...)."
)


@dataclass(frozen=True, eq=False)
class Parsed:
    """Everything that a formula asks for."""

    response: Expression
    factors: tuple[Expression, ...]
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    coordinates: tuple[Expression, ...]
    periods: tuple[str | None, ...]
    """By coordinate, as in `Parts`."""
    dot: tuple[str, ...]
    """The columns that '.' stood for."""
    notes: tuple[str, ...]
    """What in it probably does not mean what was meant."""
    shared: tuple[int, ...]
    """The places in `terms` of those that all pieces share."""
    absorbed: tuple[Expression, ...]

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """All the expressions."""
        return (self.response, *self.factors, *self.offsets, *self.coordinates, *self.absorbed)


def factor_names(term: Term) -> list[str]:
    """Return the names of a term's expressions; the intercept has none."""
    return [f.expr.removesuffix(MARK) for f in term.factors if f.expr.endswith(MARK)]


@lru_cache(maxsize=32)
def parse_formula(formula: str, known: tuple[str, ...], dot: tuple[str, ...]) -> Parsed:
    """Parse a formula over the `known` columns; '.' is those of `dot` but the response's."""
    parts, names = split_formula(formula), set(known)
    left, roles = tokens(parts.response), split_roles(parts.terms)
    if len(left) != 1 or not left[0][0]:
        raise SegregError(
            f"The response must be one column or one call, not {parts.response!r}. For arithmetic "
            "write I(a + b), and put a name with spaces or symbols in backticks."
        )
    texts = [text for is_factor, text in left + roles.varying + roles.shared if is_factor]
    read = {t: parse_expression(t, names) for t in (*texts, *parts.coordinates, *roles.absorbed)}
    computed = {e.name for e in read.values() if not e.column}

    def distinct(e: Expression) -> Expression:
        return replace(e, name=f"`{e.name}`") if e.column and e.name in computed else e

    def coordinate(text: str, period: str | None) -> Expression:
        e = distinct(read[text])
        if period is None or parts.coordinates.count(text) == 1:
            return e
        return replace(e, name=f"cyclic({', '.join(filter(None, (e.name, period)))})")

    response = distinct(read[left[0][1]])
    dotted = (False, ".") in roles.varying + roles.shared
    dot = tuple(name for name in dot if dotted and name not in response.columns.values())
    expressions: dict[str, tuple[str, Expression]] = {}

    def symbol(expression: Expression) -> str:
        expression = distinct(expression)
        return expressions.setdefault(expression.name, (f"f{len(expressions)}", expression))[0]

    def algebra(side: Tokens, other: Tokens) -> str:
        taken = [*(text for is_factor, text in other if is_factor), *roles.absorbed]
        elsewhere = {name for text in taken for name in read[text].columns.values()}
        written = []
        for is_factor, text in side:
            if is_factor:
                written.append(f" {symbol(read[text])} ")
            elif text == ".":
                rest = (symbol(column_expression(name)) for name in dot if name not in elsewhere)
                written.append(f"({' + '.join(rest)})")
            else:
                written.append(_operator(text))
        return "".join(written)

    varying, powers = _expand(algebra(roles.varying, roles.shared), parts.terms)
    common, more = list[Term](), list[tuple[str, str]]()
    if roles.shared:
        common, more = _expand("0" + algebra(roles.shared, roles.varying), parts.terms)
    by_symbol = dict(expressions.values())
    own_terms, offsets = _name_terms([term for term in varying if str(term) != GAP], by_symbol)
    shared, more_offsets = _name_terms(common, by_symbol)
    terms = _join_terms(own_terms, shared, roles.varying)
    used = dict.fromkeys(name for term in terms for name in factor_names(term))
    notes = tuple(
        f"Among terms, a power of {name} is just {name}. "
        f"To add the power, write I({name} ** {power})."
        for name, power in (
            (by_symbol[key].name, power) for key, power in powers + more if key in by_symbol
        )
    )
    parsed = Parsed(
        response,
        tuple(expressions[name][1] for name in used),
        terms,
        offsets + more_offsets,
        tuple(map(coordinate, parts.coordinates, parts.periods)),
        parts.periods,
        dot,
        notes,
        tuple(at for at, term in enumerate(terms) if term in shared),
        tuple({e.name: e for e in (distinct(read[text]) for text in roles.absorbed)}.values()),
    )
    _check_roles(parsed)
    return parsed


def _operator(text: str) -> str:
    if text in "+-*/:^()" or text == "%in%":
        return text
    if text[0] in "0123456789." or text == GAP:
        return f" {text} "
    raise SegregError(
        f"The formula has a stray {text!r}. Put arithmetic inside I(...), "
        "and names with spaces or symbols in backticks."
    )


def _join_terms(
    varying: tuple[Term, ...], shared: tuple[Term, ...], typed: Tokens
) -> tuple[Term, ...]:
    """List all terms, the intercept first. Unless it was typed, `shared(1)` takes it over."""
    explicit = (False, "1") in [b for a, b in pairwise([(False, "+"), *typed]) if a[1] == "+"]
    for term in set(varying) & set(shared):
        if (name := ":".join(factor_names(term))) or explicit:
            raise SegregError(
                f"{name or 'The intercept'} is both shared and varying by piece. Keep it inside "
                "shared(...) or outside, not both."
            )
    terms = tuple(sorted(dict.fromkeys(varying + shared), key=lambda t: bool(factor_names(t))))
    if shared and len(terms) == len(shared):
        raise SegregError(
            "Every term is shared, so nothing can differ between pieces. Take a term, or the "
            "intercept, out of shared(...)."
        )
    return terms


def _expand(algebra: str, typed: str) -> tuple[list[Term], list[tuple[str, str]]]:
    """Return the terms, and each factor that was crossed with itself, with the power."""
    try:
        nodes = [DefaultFormulaParser().get_ast(algebra)]
        for node in nodes:
            nodes.extend(parse_node(node)[1])
        _count_terms(nodes)
        terms: Any = Formula(algebra)
        return list(terms), [power for node in nodes if (power := _power(node))]
    except SegregError:
        raise
    except (FormulaicError, ValueError, TypeError, SyntaxError, StopIteration) as error:
        raise SegregError(
            f"Cannot read the terms {typed[:200]!r}. Look for a missing or spare operator; put "
            f"arithmetic inside I(...) and names with spaces in backticks. {FORM}"
        ) from error


def _power(node: Any) -> tuple[str, str] | None:
    symbol, operands = parse_node(node)
    match symbol, [parse_node(operand) for operand in operands]:
        case "**" | "^", [(factor, []), (power, [])] if str(power) != "1":
            return str(factor), str(power)
        case "*" | ":", [(factor, []), (other, [])] if str(factor) == str(other):
            return str(factor), "2"
    return None


def _count_terms(nodes: list[Any]) -> None:
    """Refuse algebra that would take too long to multiply out."""
    counts: dict[int, float] = {}
    for node in reversed(nodes):
        symbol, operands = parse_node(node)
        parts = [counts[id(operand)] for operand in operands]
        count, operator = sum(parts) or 1.0, symbol if len(parts) == 2 else ""
        if operator in ("*", ":"):
            count = parts[0] * parts[1] + (count if operator == "*" else 0)
        elif operator in ("**", "^"):
            power = float(parse_node(operands[1])[0])
            count = max(parts[0], 2) ** min(power, 20)
        if count > MAX_PRODUCTS or len(nodes) > 10 * MAX_COLUMNS:
            raise SegregError(f"The formula multiplies out to too many terms; {TOO_WIDE}")
        counts[id(node)] = count


def _name_terms(
    terms: list[Term], by_symbol: dict[str, Expression]
) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """Give the factors their real names, and take the offsets out."""
    named, offsets = [], []
    for term in terms:
        factors = []
        for factor in term.factors:
            expression = by_symbol.get(factor.expr)
            if expression is None:
                factors.append(factor)
            elif (argument := _offset_argument(expression)) is None:
                factors.append(Factor(expression.name + MARK, eval_method="lookup"))
            elif len(term.factors) == 1:
                offsets.append(replace(expression, tree=argument))
            else:
                raise SegregError(
                    f"{expression.name} cannot be in an interaction. Add it with '+'."
                )
        if factors:
            named.append(Term(factors))
    return tuple(named), tuple(offsets)


def _offset_argument(expression: Expression) -> ast.expr | None:
    match expression.tree:
        case ast.Call(func=ast.Name(id="offset"), args=[argument], keywords=[]):
            return argument
    return None


def _check_roles(parsed: Parsed) -> None:
    if not parsed.terms:
        raise SegregError(
            "The formula leaves nothing to estimate. Keep the intercept or add a term."
        )
    if len(parsed.terms) > MAX_COLUMNS:
        raise SegregError(f"The formula has {len(parsed.terms):,} terms; {TOO_WIDE}")
    names = [coordinate.name for coordinate in parsed.coordinates]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise SegregError(f"seg(...) names {repeated[0]!r} twice. Name each coordinate once.")
    if parsed.response.name in names + [e.name for e in parsed.factors + parsed.absorbed]:
        raise SegregError(
            f"The response {parsed.response.name!r} also stands right of '~', where it would "
            "explain itself. Remove it there."
        )
