"""A summary as plain text within 80 columns."""

import re
import unicodedata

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
