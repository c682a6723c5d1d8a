"""One factor, coordinate or response, parsed as Python with its columns picked out."""

import ast
import keyword
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass

from segreg.errors import SegregError
from segreg.formula.parser.r_functions import r_remedy
from segreg.formula.parser.syntax import NAME, NUMBER, QUOTED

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
    """In `tree`, columns are placeholders, so their names can be anything and shadow nothing."""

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
