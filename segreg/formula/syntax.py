"""Split `y ~ terms | seg(coordinates)` into its parts, and parse each expression."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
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
    periods: tuple[str | None, ...]
    """By coordinate: the text of its period; empty for `cyclic(date)`, None if it does not wrap."""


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
    inner, periods = zip(*map(_split_cyclic, coordinates), strict=True)
    return Parts(sides[0], parts[0], inner, periods)


def _split_cyclic(text: str) -> tuple[str, str | None]:
    """Take a coordinate out of any `cyclic(...)`. Also return its period, as in `Parts`."""
    if not re.fullmatch(r"cyclic\s*\(_*\)", outline(text)):
        return text, None
    inner, *period = split_at(text[text.index("(") + 1 : -1], ",")
    if not inner or len(period) > 1:
        raise SegregError(f"Write {text} as cyclic(hour, 24), or for dates as cyclic(date).")
    return inner, re.sub(r"^period\s*=\s*", "", "".join(period))


def with_intercept(formula: str, wanted: bool = True) -> str:
    """Add an intercept to the end of the terms; or, if it is not `wanted`, take that out again."""
    bar = outline(formula).index("|")
    terms = formula[:bar] + "+ 1 " if wanted else formula[:bar].removesuffix("+ 1 ")
    return terms + formula[bar:]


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


_SPLINE = 'cr({0}, df=3, constraints="center")'
FUNCTIONS = {
    "factor": "C({0})",
    "as.factor": "C({0})",
    "ordered": "C({0}, contr.poly)",
    "relevel": 'C({0}, Treatment("level"))',
    "ns": _SPLINE,
    "s": _SPLINE,
    "ifelse": "np.where(condition, a, b)",
    "pmin": "np.minimum(a, b)",
    "pmax": "np.maximum(a, b)",
    "sd": "{0}.std()",
    "cut": "pd.cut({0}, [0, 10, 20])",
    "interaction": "C(a):C(b)",
    "as.numeric": "{0}.astype(float)",
    "as.integer": "{0}.astype(int)",
    "is.na": "{0}.isna()",
    "c": "[{0}, ...]",
    "i": "C({0})",
    "cbind": 'I(successes / trials) with family="binomial" and weights="trials"',
    "strata": "absorb({0})",
    "cluster": 'cov_type="cluster" with cov_kwds={{"groups": "{0}"}}',
    "Error": 'correlation="group({0})"',
    "frailty": 'correlation="group({0})"',
    **dict.fromkeys(["rcs", "pspline", "lo"], _SPLINE),
    **dict.fromkeys(["te", "ti"], 'correlation="field(a, b)" for a smooth surface'),
    "Surv": (
        'event ~ x + offset(np.log(time)) with family="poisson" for a constant hazard. There is '
        "no Cox model, and no other model of censored data"
    ),
}
R_VALUES = {
    "TRUE": "True",
    "T": "True",
    "FALSE": "False",
    "F": "False",
    "NA": "np.nan",
    "pi": "np.pi",
}


def r_remedy(text: str, name: str | None = None) -> str:
    """Say what to write for the R function `name` in `text`, or for any; or say nothing."""
    for function in FUNCTIONS if name is None else {name} & FUNCTIONS.keys():
        if found := re.search(rf"(?<![\w.]){re.escape(function)}\(\s*([^(),]*)(.?)", text):
            argument = "x" if found[2] == "(" else found[1].strip()
            return f"{function}() is R's; write {FUNCTIONS[function].format(argument)}."
    return ""


MODULES = ("np", "pd", "contr")
OPERATOR_WORDS = ("and", "or", "not", "if", "else", "in", "is", "for", "True", "False", "None")
PLACEHOLDER = "_column{}_"
MAX_NODES = 1000
# An expression that calls one of these deals with missing values itself.
FILLS_FROM_NEIGHBOURS = {"ffill", "bfill", "interpolate"}
HANDLES_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
LAGS = {"lag", "shift", "diff"}
READS_OTHER_ROWS = (
    FILLS_FROM_NEIGHBOURS
    | LAGS
    | {
        *("rolling", "expanding", "ewm", "pct_change", "rank", "duplicated", "groupby"),
        *("cumsum", "cumprod", "cummin", "cummax"),
    }
)


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor, coordinate or response, parsed as Python.

    In `tree`, columns are placeholders, so their names can be anything and shadow nothing.
    """

    name: str
    tree: ast.expr
    columns: dict[str, str]
    """Column names by placeholder."""

    @property
    def column(self) -> str | None:
        """The column, if that is all the expression is."""
        return self.columns.get(self.tree.id) if isinstance(self.tree, ast.Name) else None

    def reads_columns(self, node: ast.AST) -> bool:
        """Tell whether a part of the expression depends on the data."""
        return any(isinstance(n, ast.Name) and n.id in self.columns for n in ast.walk(node))

    def free_names(self) -> dict[str, bool]:
        """Return the other names that it looks up, and whether each is called."""
        nodes = list(ast.walk(self.tree))
        called = {n.func for n in nodes if isinstance(n, ast.Call)}
        bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
        bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        return {
            n.id: n in called
            for n in nodes
            if isinstance(n, ast.Name) and n.id not in self.columns and n.id not in bound
        }

    def calls(self) -> set[str]:
        """Return the last name of each function or method that it calls."""
        functions = (n.func for n in ast.walk(self.tree) if isinstance(n, ast.Call))
        return {getattr(f, "attr", None) or getattr(f, "id", "") for f in functions}

    @property
    def labels_column(self) -> bool:
        """Whether it takes one column as it is for labels."""
        match self.tree:
            case ast.Call(func=ast.Name(id="C" | "hashed"), args=[ast.Name(id=key), *_]):
                return key in self.columns
        return False

    def call_keys(self, tree: ast.expr) -> dict[ast.AST, str]:
        """Name each call on the data in `tree`, or a copy of it. Saved state has these names."""
        keys: dict[ast.AST, str] = {}
        pending: list[ast.AST] = [tree]
        while pending:
            node = pending.pop()
            if isinstance(node, ast.Call) and self.reads_columns(node):
                keys[node] = f"{self.name}#{len(keys) + 1}"
            # Calls in these run many times, so none of them is one aggregate.
            if not isinstance(node, ast.Lambda | ast.ListComp):
                pending += reversed(list(ast.iter_child_nodes(node)))
        return keys


def column_expression(name: str) -> Expression:
    """Return the expression that is just this column."""
    key = PLACEHOLDER.format(0)
    return Expression(name, ast.Name(key, ast.Load()), {key: name})


def parse_expression(text: str, known: Collection[str]) -> Expression:
    """Parse `text`, in which the `known` names, backticks and `Q("...")` are columns."""
    if re.fullmatch("`[^`]*`", text):
        return column_expression(text[1:-1])
    if re.fullmatch(NAME, text) and (text in known or text.split(".")[0] not in known):
        return column_expression(text)
    columns: dict[str, str] = {}
    shown: dict[str, str] = {}

    def placeholder(name: str, spelling: str) -> str:
        key = next((k for k in columns if columns[k] == name), PLACEHOLDER.format(len(columns)))
        columns[key], shown[key] = name, spelling
        return key

    def swap(match: re.Match[str]) -> str:
        token, after = match[0], text[match.end() : match.end() + 20].lstrip()
        if match["q"]:
            return placeholder(match["q"][1:-1], f"Q({match['q'][1:-1]!r})")
        if token[0] == "`":
            return placeholder(token[1:-1], token)
        if not match["name"] or token in OPERATOR_WORDS or re.match("=(?!=)", after):
            return token
        pieces = token.split(".")
        # The longest dotted start that is a column; the rest are its attributes.
        for length in range(len(pieces) - after.startswith("("), 0, -1):
            name, rest = ".".join(pieces[:length]), "".join("." + p for p in pieces[length:])
            if name in known and not (name in MODULES and rest):
                return placeholder(name, name) + rest
        unknown = keyword.iskeyword(token) and token != "lambda"
        return placeholder(token, token) if unknown else token

    pattern = rf"Q\(\s*(?P<q>{QUOTED})\s*\)|{QUOTED}|{NUMBER}|\.{NAME}|(?P<name>{NAME})"
    code = re.sub(pattern, swap, text)
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            tree = ast.parse(f"({code})", mode="eval").body
        if sum(1 for _ in ast.walk(tree)) > MAX_NODES:
            raise SyntaxError("it is too long")
        name = ast.unparse(tree)
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        remedy = (
            r_remedy(text) or "Put names with spaces or symbols in backticks, as in `my column`."
        )
        raise SegregError(
            f"Cannot read {text[:200]!r} in the formula: {getattr(error, 'msg', error)}. {remedy}"
        ) from None
    name = re.sub(PLACEHOLDER.format(r"\d+"), lambda match: shown.get(match[0], match[0]), name)
    return Expression(name, tree, columns)
