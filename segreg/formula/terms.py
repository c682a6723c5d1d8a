"""A formula as lists of expressions. formulaic does the algebra, and sees only placeholders."""

import ast
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from segreg.errors import SegregError
from segreg.formula.expressions import Expression, column_expression, parse_expression
from segreg.formula.syntax import FORM, split_formula, tokens
from segreg.undocumented import parse_node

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
    dot: tuple[str, ...]
    """The columns that '.' stood for."""
    notes: tuple[str, ...]
    """What in it probably does not mean what was meant."""

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """All the expressions."""
        return (self.response, *self.factors, *self.offsets, *self.coordinates)


def factor_names(term: Term) -> list[str]:
    """Return the names of a term's expressions; the intercept has none."""
    return [f.expr.removesuffix(MARK) for f in term.factors if f.expr.endswith(MARK)]


def read_expressions(formula: str, known: tuple[str, ...]) -> list[Expression]:
    """Parse the expressions of a formula, without formulaic."""
    parts = split_formula(formula)
    factors = [text for factor, text in tokens(f"{parts.response} {parts.terms}") if factor]
    names = set(known)
    return [parse_expression(text, names) for text in (*factors, *parts.coordinates)]


@lru_cache(maxsize=32)
def parse_formula(formula: str, known: tuple[str, ...], dot: tuple[str, ...]) -> Parsed:
    """Parse a formula over the `known` columns; '.' is those of `dot` but the response's."""
    parts, names = split_formula(formula), set(known)
    left = tokens(parts.response)
    if len(left) != 1 or not left[0][0]:
        raise SegregError(
            f"The response must be one column or one call, not {parts.response!r}. For arithmetic "
            "write I(a + b), and put a name with spaces or symbols in backticks."
        )
    computed = {e.name for e in read_expressions(formula, known) if not e.column}

    def distinct(e: Expression) -> Expression:
        return replace(e, name=f"`{e.name}`") if e.column and e.name in computed else e

    response = distinct(parse_expression(left[0][1], names))
    right = tokens(parts.terms)
    dotted = (False, ".") in right
    dot = tuple(name for name in dot if dotted and name not in response.columns.values())
    expressions: dict[str, tuple[str, Expression]] = {}

    def symbol(expression: Expression) -> str:
        expression = distinct(expression)
        return expressions.setdefault(expression.name, (f"f{len(expressions)}", expression))[0]

    algebra = []
    for is_factor, text in right:
        if is_factor:
            algebra.append(f" {symbol(parse_expression(text, names))} ")
        elif text == ".":
            algebra.append(f"({' + '.join(symbol(column_expression(name)) for name in dot)})")
        elif text in "+-*/:^()" or text == "%in%":
            algebra.append(text)
        elif text[0] in "0123456789.":
            algebra.append(f" {text} ")
        else:
            raise SegregError(
                f"The formula has a stray {text!r}. Put arithmetic inside I(...), "
                "and names with spaces or symbols in backticks."
            )
    by_symbol, (expanded, powers) = (
        dict(expressions.values()),
        _expand("".join(algebra), parts.terms),
    )
    terms, offsets = _name_terms(expanded, by_symbol)
    used = dict.fromkeys(name for term in terms for name in factor_names(term))
    factors = tuple(expressions[name][1] for name in used)
    coordinates = tuple(distinct(parse_expression(text, names)) for text in parts.coordinates)
    notes = tuple(
        f"Among terms, a power of {name} is just {name}. "
        f"To add the power, write I({name} ** {power})."
        for name, power in (
            (by_symbol[key].name, power) for key, power in powers if key in by_symbol
        )
    )
    parsed = Parsed(response, factors, terms, offsets, coordinates, dot, notes)
    _check_roles(parsed)
    return parsed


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
    if parsed.response.name in names + [factor.name for factor in parsed.factors]:
        raise SegregError(
            f"The response {parsed.response.name!r} also stands right of '~', where it would "
            "explain itself. Remove it there."
        )
