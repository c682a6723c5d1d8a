"""A summary as HTML and as LaTeX. Every cell is escaped, so users' text stays text."""

import html
import re

from segreg.report.sheet import Sheet
from segreg.report.text import printable, wrap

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
