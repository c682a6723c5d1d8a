"""`correlation=` as text: a sum of fields and groups."""

import re
from dataclasses import dataclass

from segreg.errors import SegregError
from segreg.formula.syntax import MAX_COORDINATES, NAME, quoted

AUTO, NUGGET = "auto", "nugget"
FORMS = (
    'Write "auto", "field(lat, lon)", "field(time, by=storm)", "group(site)", or a sum such as '
    '"group(site) + field(lat, lon, day)".'
)
MOST_TERMS = 6
_COLUMN = rf"(?:`[^`]+`|{NAME})"
_COLUMNS = rf"\s*({_COLUMN}(?:\s*,\s*{_COLUMN})*)\s*"
_FIELD = rf"field\s*\({_COLUMNS}(?:,\s*by\s*=\s*({_COLUMN})\s*)?\)"
_GROUP = rf"group\s*\((){_COLUMNS}\)"


@dataclass(frozen=True)
class Term:
    """A field over some columns, within each unit. A group is a field with no columns."""

    text: str
    columns: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    """Each combination of these columns' values is a unit."""

    @classmethod
    def of(cls, columns: tuple[str, ...], by: tuple[str, ...] = ()) -> "Term":
        """Return a term with the text that asks for it."""
        if not columns:
            return cls(f"group({', '.join(map(quoted, by))})", (), by)
        arguments = [*map(quoted, columns), *(f"by={quoted(name)}" for name in by)]
        return cls(f"field({', '.join(arguments)})", columns, by)

    @property
    def names(self) -> tuple[str, ...]:
        """All the columns that it reads."""
        return (*self.columns, *self.by)


@dataclass(frozen=True)
class Structure:
    """What `correlation=` asks for."""

    text: str
    terms: tuple[Term, ...] = ()
    """For "auto": none until the data have suggested some."""
    names_nugget: bool = False

    @property
    def auto(self) -> bool:
        """Whether the data choose the terms."""
        return self.text == AUTO

    @property
    def formula(self) -> str:
        """The text that asks for these very terms."""
        return " + ".join([term.text for term in self.terms] + [NUGGET] * self.names_nugget)

    @property
    def has_field(self) -> bool:
        """Whether any term is more than a group."""
        return any(term.columns for term in self.terms)

    def refuse(self, cause: str) -> SegregError:
        """Make an error that quotes the option."""
        return SegregError(f"correlation={self.text!r}: {cause} {FORMS}")


def parse_correlation(text: object) -> Structure:
    """Parse the text of `correlation=`."""
    if not isinstance(text, str):
        raise SegregError(f"correlation must be text or None, not {text!r}. {FORMS}")
    asked = Structure(text.strip())
    if asked.auto:
        return asked
    # A plus sign with an odd number of backticks after it is part of a name.
    parts = [part.strip() for part in re.split(r"\+(?=[^`]*(?:`[^`]*`[^`]*)*$)", asked.text)]
    terms = tuple(_parse_term(part, asked) for part in parts if part != NUGGET)
    if not terms:
        raise asked.refuse("a nugget needs a field or a group beside it.")
    if len(terms) > MOST_TERMS:
        raise asked.refuse(f"a sum can have at most {MOST_TERMS} terms.")
    for at, term in enumerate(terms):
        for other in terms[:at]:
            if (set(term.columns), set(term.by)) == (set(other.columns), set(other.by)):
                raise asked.refuse(f"{term.text} is there twice. Drop one.")
    return Structure(asked.text, terms, NUGGET in parts)


def _parse_term(text: str, asked: Structure) -> Term:
    if not (match := re.fullmatch(_FIELD, text) or re.fullmatch(_GROUP, text)):
        raise asked.refuse(
            "this is none of the forms. They take plain column names, in backticks if those "
            "have spaces or symbols."
        )
    columns, by = (
        tuple(name.strip("`") for name in re.findall(_COLUMN, names or ""))
        for names in match.groups()
    )
    if len({*columns, *by}) < len(columns) + len(by):
        raise asked.refuse("a column is named twice.")
    if max(len(columns), len(by)) > MAX_COORDINATES:
        raise asked.refuse(f"a term can have at most {MAX_COORDINATES} columns.")
    return Term(text, columns, by)
