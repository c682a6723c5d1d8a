"""Part a formula's terms into those that vary by piece, `shared(...)` and `absorb(...)`."""

import re
from typing import NamedTuple

from segreg.errors import SegregError
from segreg.formula.parser.syntax import outline, split_at, tokens

GAP = "gap"
"""Stands in the algebra where one of those was."""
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
