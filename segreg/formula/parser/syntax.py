"""Split `y ~ terms | seg(coordinates)` into its parts, without running or changing any of it."""

import re
from dataclasses import dataclass

from segreg.errors import SegregError

MAX_COORDINATES = 16
MAX_LENGTH = 100_000
MAX_DEPTH = 30
FORM = "Write it as 'y ~ x1 + x2 | seg(lat, lon)'."

QUOTED = r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
# `\w` would leave out the combining marks of many scripts.
NAME = r"(?:[A-Za-z_]|[^\x00-\x7f\s])(?:[A-Za-z0-9_.]|[^\x00-\x7f\s])*"
NUMBER = r"(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Parts:
    """The three parts of a formula, as typed."""

    response: str
    terms: str
    coordinates: tuple[str, ...]


def outline(text: str) -> str:
    """Blank out what is quoted or bracketed, so that only top-level symbols remain, in place."""
    masked = re.sub(QUOTED, lambda match: "_" * len(match[0]), text, flags=re.DOTALL)
    if stray := re.search("[`'\"]", masked):
        raise SegregError(f"The formula opens a quote ({stray[0]}) and never closes it. Close it.")
    shown, expected = [], list[str]()
    for char in masked:
        if char in ")]}" and (not expected or expected.pop() != char):
            raise SegregError(
                f"The formula has a {char!r} that closes nothing. Check its brackets."
            )
        shown.append("_" if expected else char)
        if char in CLOSERS:
            expected.append(CLOSERS[char])
            if len(expected) > MAX_DEPTH:
                raise SegregError(
                    f"The formula nests brackets more than {MAX_DEPTH} deep. "
                    "Compute the inner part as a column."
                )
    if expected:
        raise SegregError(f"The formula lacks a closing {expected[-1]!r}. Add it.")
    return "".join(shown)


def split_at(text: str, symbol: str) -> list[str]:
    """Split at each top-level `symbol`."""
    places = [at for at, char in enumerate(outline(text)) if char == symbol]
    ends = zip([-1, *places], [*places, len(text)], strict=True)
    return [text[start + 1 : end].strip() for start, end in ends]


def split_formula(formula: object) -> Parts:
    """Check the shape of a formula and return its parts."""
    if not isinstance(formula, str):
        raise SegregError(f"The formula must be text, not {type(formula).__name__}. {FORM}")
    if len(formula) > MAX_LENGTH:
        raise SegregError(
            f"The formula is longer than {MAX_LENGTH:,} characters. Use '.' for all columns."
        )
    sides = split_at(formula, "~")
    if len(sides) != 2 or not sides[0]:
        raise SegregError(f"The formula needs a response and one '~'. {FORM}")
    _refuse_random_effects(sides[1])
    parts = split_at(sides[1], "|")
    if len(parts) == 1:
        known = "seg(" not in outline(sides[1]).replace(" ", "") and len(formula) < 60
        form = f"Write it as '{formula.strip()} | seg(lat, lon)'." if known else FORM
        raise SegregError(f"The formula has no '| seg(...)' to name the coordinates. {form}")
    if len(parts) > 2 or not re.fullmatch(r"seg\s*\(_*\)", outline(parts[1])):
        raise SegregError(
            f"After the terms there must be one '|' and one seg(...) only. {FORM} Fixed effects "
            "go among the terms, as absorb(unit); there are no instrumental variables."
        )
    if not parts[0]:
        raise SegregError(
            "The formula has no terms. For a constant in each piece, use 'y ~ 1 | ...'."
        )
    coordinates = split_at(parts[1][parts[1].index("(") + 1 : -1], ",")
    if not all(coordinates) or "." in coordinates:
        raise SegregError(f"seg(...) must name each coordinate, with commas between them. {FORM}")
    if len(coordinates) > MAX_COORDINATES:
        raise SegregError(
            f"seg(...) has {len(coordinates)} coordinates; the limit is {MAX_COORDINATES}. "
            "Keep those along which the model may change."
        )
    return Parts(sides[0], parts[0], tuple(coordinates))


def _refuse_random_effects(text: str) -> None:
    """Say what to write for lme4's `(1 | g)`."""
    for match in re.finditer(r"(?:^|[+-])\s*\((_*)\)", outline(text)):
        effect, *groups = split_at(text[match.start(1) : match.end(1)], "|")
        if groups:
            nested = [part.replace(":", ", ") for part in split_at(groups[-1], "/")]
            terms = (f"group({', '.join(nested[:depth])})" for depth in range(1, len(nested) + 1))
            slopes = " There are no random slopes, but the default errors allow for them."
            raise SegregError(
                f"({effect} | {groups[-1]}) is lme4's. Leave it out, and for a random intercept "
                f'pass correlation="{" + ".join(terms)}".{slopes * (effect != "1")}'
            )


def tokens(text: str) -> list[tuple[bool, str]]:
    """Cut formula algebra into `(is a factor, text)`; a factor is a name, a call or `{code}`."""
    found = []
    pattern = rf"(%in%|{NUMBER})|({NAME}(?:\(_*\)|\[_*\]|\.{NAME})*|\{{_*\}})|(\(_*\))|\S"
    for match in re.finditer(pattern, outline(text)):
        token = text[match.start() : match.end()]
        if match[3]:
            found += [(False, "("), *tokens(token[1:-1]), (False, ")")]
        else:
            found.append((bool(match[2]), token[1:-1].strip() if token[0] == "{" else token))
    return found


def quoted(name: str) -> str:
    """Write a column's name as `correlation=` reads it."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"
