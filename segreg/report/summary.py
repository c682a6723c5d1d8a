"""The objects that `Results.summary` and `Results.diagnostics` return."""

from dataclasses import dataclass

import pandas as pd

from segreg.inference.diagnostics.checks import tabulate_tests
from segreg.inference.diagnostics.moran import most_rows
from segreg.inference.residuals import Residuals
from segreg.report import markup, text
from segreg.report.sheet import Sheet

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
        return text.as_text(self._sheet)

    def as_html(self) -> str:
        """Return the summary as an HTML fragment.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> "<table" in result.summary().as_html()
        True
        """
        return markup.as_html(self._sheet)

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment that needs no package.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> "tabular" in result.summary().as_latex()
        True
        """
        return markup.as_latex(self._sheet)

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
        return "\n".join(lines + [line for note in self.notes for line in text.wrap(note)]).rstrip()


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
