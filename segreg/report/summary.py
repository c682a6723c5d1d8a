"""The objects that `Results.summary` and `Results.diagnostics` return."""

import html
import re
import unicodedata
from dataclasses import dataclass

import pandas as pd

from segreg.inference.diagnostics import tabulate_tests
from segreg.inference.independence import most_rows
from segreg.inference.residuals import Residuals
from segreg.report.sheet import Sheet

WIDTH = 80


def printable(text: str) -> str:
    """Spell out control characters, which would otherwise act on the terminal or the layout."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def width(text: str) -> int:
    """Count terminal columns: two for wide characters and none for combining marks."""
    return sum(
        0
        if unicodedata.category(char) in ("Mn", "Me")
        else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def wrap(text: str, indent: str = "  ") -> list[str]:
    """Break at spaces, and inside a word only if it is longer than a line."""

    def fits(line: str) -> bool:
        return max(len(line), width(line)) <= WIDTH

    lines = [""]
    for word in re.findall(r" *[^ ]+", printable(text)):
        if fits(lines[-1] + word):
            lines[-1] += word
        elif fits(indent + word.lstrip()):
            lines.append(indent + word.lstrip())
        else:
            for char in word:
                if not fits(lines[-1] + char):
                    lines.append(indent)
                lines[-1] += char
    return lines


def _table(lines: list[tuple[str, ...]]) -> list[str]:
    sizes = [max(len(line[column]) for line in lines) for column in range(1, 5)]
    room = WIDTH - sum(sizes) - len(sizes) - 4
    names = [printable(line[0]) for line in lines]
    fitting = [width(name) for name in names if max(width(name), len(name)) <= room]
    margin, result = max(fitting, default=0), []
    for name, (_, *cells, code) in zip(names, lines, strict=True):
        if max(width(name), len(name)) > room:  # A long name gets lines of its own.
            result += wrap(name)
            name = ""
        numbers = " ".join(cell.rjust(size) for cell, size in zip(cells, sizes, strict=True))
        result.append(f"{name}{' ' * (margin - width(name))} {numbers} {code}".rstrip())
    return result


def as_text(sheet: Sheet) -> str:
    """Lay a summary out as R does."""
    size = max(map(len, [*sheet.quantiles.values(), "Median"]))
    lines = ["Call:", *wrap(sheet.call, "    "), "", f"{sheet.residuals_title}:"]
    lines += [
        " ".join(c.rjust(size) for c in row) for row in zip(*sheet.quantiles.items(), strict=True)
    ]
    for piece in sheet.pieces:
        lines.append("")
        for text in (piece.title, *piece.remarks):
            lines += wrap(text)
        lines += _table([piece.header, *piece.lines])
    for number, paragraph in enumerate(sheet.paragraphs):
        lines.append("" if number else "---")
        for text in paragraph:
            lines += wrap(text, "    " if text.startswith(" ") else "  ")
    return "\n".join(lines)


_CALLOUTS = {"Warning": "#d55e00", "Note": "#0072b2"}
_LATEX = str.maketrans(
    {char: "\\" + char for char in "#$%&_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
        "'": r"\textquotesingle{}",
        # After a line break, LaTeX would read these as its arguments.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


def _html(text: str) -> str:
    # The span keeps a notebook's MathJax from pairing two dollar signs.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _html_line(text: str) -> str:
    """Set a warning or a note apart, in colours that suit light and dark pages."""
    word, _, rest = text.partition(":")
    if word not in _CALLOUTS:
        return _html(text)
    colour = _CALLOUTS[word]
    style = (
        f"display:inline-block;margin:0.2em 0;padding:0.2em 0.6em;border-left:4px solid {colour}"
    )
    return (
        f'<span class="{word.lower()}" style="{style};background:{colour}22">'
        f"<strong>{word}:</strong>{_html(rest)}</span>"
    )


def _html_table(header: tuple[str, ...], lines: list[tuple[str, ...]], left: set[int]) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        rule = ";border-bottom:1px solid #999" if tag == "th" else ""
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align:{"left" if at in left else "right"};'
                f'padding:0.1em 0.6em{rule}">{_html(cell)}</{tag}>'
                for at, cell in enumerate(cells)
            )
        )

    return (
        '<table style="border-collapse:collapse;margin:0.3em 0;font-variant-numeric:tabular-nums">'
        f"<thead>{row(header, 'th')}</thead>"
        f"<tbody>{''.join(row(line, 'td') for line in lines)}</tbody></table>"
    )


def as_html(sheet: Sheet) -> str:
    """Return a fragment that needs no style sheet and takes its colours from the page."""

    def paragraph(title: str, lines: list[str]) -> str:
        shown = [f"<strong>{_html(title)}</strong>"] if title else []
        shown += map(_html_line, lines)
        return f'<p style="margin:0.9em 0 0;white-space:pre-wrap">{"<br>".join(shown)}</p>'

    parts = [
        paragraph("Call", []) + f"<code>{_html(sheet.call)}</code>",
        paragraph(sheet.residuals_title, []),
        _html_table(tuple(sheet.quantiles), [tuple(sheet.quantiles.values())], set()),
    ]
    for piece in sheet.pieces:
        parts += [
            paragraph(piece.title, piece.remarks),
            _html_table(piece.header, piece.lines, {0, 5}),
        ]
    parts += [paragraph("", lines) for lines in sheet.paragraphs]
    body = "\n".join(parts)
    return (
        f'<div class="segreg tex2jax_ignore mathjax_ignore" style="max-width:52em">\n{body}\n</div>'
    )


def _latex(text: str) -> str:
    return re.sub(r"([-,])(?=\1)", r"\1{}", printable(text).translate(_LATEX))  # No ligatures.


def _latex_table(columns: str, header: tuple[str, ...], lines: list[tuple[str, ...]]) -> str:
    def row(cells: tuple[str, ...]) -> str:
        written = [
            f"$-${_latex(cell[1:])}" if kind == "r" and cell.startswith("-") else _latex(cell)
            for kind, cell in zip(columns, cells, strict=True)
        ]
        return " & ".join(written) + r" \\"

    rows = [r"\hline", row(header), r"\hline", *map(row, lines), r"\hline"]
    body = "\n".join(rows)
    return f"\\noindent\\begin{{tabular}}{{{columns}}}\n{body}\n\\end{{tabular}}"


def as_latex(sheet: Sheet) -> str:
    """Return a fragment that needs no package and may break across pages between pieces."""

    def paragraph(title: str, lines: list[str]) -> str:
        shown = [f"\\textbf{{{_latex(title)}}}"] if title else []
        shown += map(_latex, lines)
        return "\\medskip\\noindent " + "\\\\\n".join(shown)

    call = "\\\\\n".join(f"\\texttt{{\\small {_latex(line)}}}" for line in wrap(sheet.call))
    stay = "\\par\\nopagebreak\\smallskip\n"
    quantiles = _latex_table("rrrrr", tuple(sheet.quantiles), [tuple(sheet.quantiles.values())])
    parts = [
        f"{paragraph('Call', [])}\\\\\n{call}",
        paragraph(sheet.residuals_title, []) + stay + quantiles,
    ]
    for piece in sheet.pieces:
        table = _latex_table("lrrrrl", piece.header, piece.lines)
        parts.append(paragraph(piece.title, piece.remarks) + stay + table)
    parts += [paragraph("", lines) for lines in sheet.paragraphs]
    return "\n\n".join(parts) + "\n"


SHOWN_PIECES = 12


class Summary:
    """A model's summary: R-style text from `str` and `repr`, and HTML in a notebook."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet

    def as_text(self) -> str:
        """Return the summary as text within 80 columns.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.summary().as_text().splitlines()[0]
        'Call:'
        """
        return as_text(self._sheet)

    def as_html(self) -> str:
        """Return the summary as an HTML fragment.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> "<table" in result.summary().as_html()
        True
        """
        return as_html(self._sheet)

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment that needs no package.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> "tabular" in result.summary().as_latex()
        True
        """
        return as_latex(self._sheet)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Residual tests and influence.

    Attributes
    ----------
    overall : pandas.DataFrame
        By test, `statistic` and `p_value`, for all rows together.
    by_piece : pandas.DataFrame
        By piece, `nobs`, `sigma` and each test's statistic, with its p-value in `<test>_p`.
    influence : pandas.DataFrame
        By row, `piece`, `leverage`, `std_resid`, `student_resid` and `cooks_d`, each within the
        row's piece.
    notes : tuple of str
        What was computed on a sample, or on whitened rows.
    """

    overall: pd.DataFrame
    by_piece: pd.DataFrame
    influence: pd.DataFrame
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        short = {
            "nobs": "rows",
            "sigma": "sigma",
            "jarque_bera_p": "normal p",
            "breusch_pagan_p": "equal var p",
            "moran_i": "Moran's I",
            "moran_i_p": "Moran p",
            "condition_number": "condition",
        }
        pieces = self.by_piece.nlargest(SHOWN_PIECES, "nobs").sort_index()[list(short)]
        title = "By piece"
        if len(pieces) < len(self.by_piece):
            title += f" (the {len(pieces)} largest of {len(self.by_piece):,}; all are in .by_piece)"
        sections = {
            "All rows": self.overall,
            title: pieces.rename(columns=short),
            "Most influential rows": self.influence.nlargest(5, "cooks_d"),
        }
        lines = []
        for heading, frame in sections.items():
            table = frame.to_string(float_format="{:.4g}".format, na_rep="", index_names=False)
            lines += [f"{heading}:", *map(str.rstrip, table.splitlines()), ""]
        return "\n".join(lines + [line for note in self.notes for line in wrap(note)]).rstrip()


def make_diagnostics(rows: Residuals) -> Diagnostics:
    """Run every test, and note which used a sample."""
    notes, most = [], most_rows(rows.model.partition.axes)
    if rows.model.field:
        notes.append("Tests and influence are those of the whitened rows.")
    if kind := rows.model.distribution.words.tested:
        notes.append(f"Tests use the {kind} residuals, which need not be normal.")
    if rows.is_sample:
        notes.append(
            f"Tests and influence use a sample of {len(rows.design):,} of {rows.model.nobs:,} rows."
        )
    if len(rows.design) > most:
        notes.append(f"Moran's I uses a sample of about {most:,} rows where there are more.")
    return Diagnostics(*tabulate_tests(rows), rows.influence.copy(), tuple(notes))
