"""Faults of data as people type it: numbers or dates as text, variant labels, and codes."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.data.columns import Level, kind_of, odd_value, to_numbers

_NUMBER = re.compile(r"[\s$€£+\-−<>]*[.,]?\d[\d\s.,']*([eE][+-]?\d+)?[\s%$€£]*")  # noqa: RUF001
_WITH_UNIT = re.compile(_NUMBER.pattern + r"\D{1,12}")
SAMPLE_ROWS = 2000
SAMPLE_LABELS = 200
FEWEST_OTHERS = 10  # Distinct values. Among fewer, such as doses, any one may lie far out.
NINES_GAP, OTHER_GAP = 0.3, 8.0  # In ranges of the other values: sets a code apart from them.


def refuse_misread(column: pd.Series, name: str, role: str) -> None:
    """Raise if a text column is mostly numbers or dates; as levels they would fit nonsense."""
    if kind_of(column).name != "category" or isinstance(column.dtype, pd.CategoricalDtype):
        return
    counts = column.iloc[:: len(column) // 20_000 + 1].value_counts(sort=False)
    some = counts.iloc[:: len(counts) // SAMPLE_LABELS + 1]

    def mostly(test: Callable[[str], object]) -> bool:
        found = np.array([bool(test(str(text))) for text in some.index], bool)
        return bool(2 * found.sum() > len(found) or 2 * some[found].sum() > some.sum())

    as_levels = f"If they are labels, write C({name if name.isidentifier() else f'`{name}`'})."
    if mostly(_period):
        example = next(filter(_period, map(str, some.index)))
        is_quarter = _period(example).freqstr.startswith("Q")  # type: ignore[union-attr]
        remedy = 'pd.PeriodIndex(..., freq="Q")' if is_quarter else "pd.to_datetime"
        raise SegregError(
            f"Column {name!r} {role} holds dates as text, such as {example!r}. "
            f"Convert it with {remedy}. {as_levels}"
        )
    if mostly(_NUMBER.fullmatch) or (len(counts) > 100 and mostly(_WITH_UNIT.fullmatch)):
        raise SegregError(
            f"Column {name!r} {role} holds text such as {odd_value(column)!r}. Convert it to "
            'numbers, for example with pd.to_numeric, or pd.read_csv(..., decimal=",", '
            f"na_values=[...]). {as_levels}"
        )


def _period(text: str) -> pd.Period | None:
    """Parse a date that names its year. pandas would also read "May", "10-14" or "T2001"."""
    if len(text) < 6 or pd.notna(pd.to_numeric(text.replace(",", "."), errors="coerce")):
        return None
    try:
        period = pd.Period(text.strip())
        return period if period.year > 1000 and str(period.year)[2:] in text else None
    except (ValueError, OverflowError):
        return None


def folded(label: str) -> str:
    """Return a label without its case, its spaces and the form of its Unicode."""
    return "".join(unicodedata.normalize("NFKC", label).casefold().split())


def variant_labels(name: str, labels: Iterable[Level]) -> str | None:
    """Name labels that differ only by case, spaces or Unicode form, if there are any."""
    spellings: dict[str, list[str]] = {}
    for label in labels:
        if isinstance(label, str):
            spellings.setdefault(folded(label), []).append(label)
    variants = [own for own in spellings.values() if len(own) > 1]
    if not variants:
        return None
    one, other = variants[0][:2]
    show = (
        ascii if unicodedata.normalize("NFC", one) == unicodedata.normalize("NFC", other) else repr
    )
    more = f" So do {len(variants) - 1:,} more." if len(variants) > 1 else ""
    return (
        f"In {name}, the labels {show(one)} and {show(other)} differ only by case, spaces or "
        f"Unicode form, and count as two.{more} If they are one, clean the column with "
        '.str.normalize("NFKC").str.casefold().str.split().str.join("").'
    )


def is_all_nines(value: float) -> bool:
    """Tell whether a number is like 99, -999 or 999.9, the usual codes for a missing value."""
    return bool(re.fullmatch(r"-?9\.?9[9.]*", f"{value:.7g}"))


def missing_code(name: str, column: pd.Series) -> str | None:
    """Name a number at either end of a column that looks like a code for a missing value.

    That is one made of nines that lies apart from the others, or any repeated one but 0 far out.
    """
    if kind_of(column).name != "number":
        return None
    values = to_numbers(column)
    ends = [np.nanmin(values), np.nanmax(values)]
    distinct = np.unique(np.r_[values[:: len(values) // SAMPLE_ROWS + 1], ends])
    distinct = distinct[np.isfinite(distinct)]
    is_nines = list(map(is_all_nines, ends))
    if len(distinct) < 3:
        return None
    for side, code in enumerate(ends):
        # Codes such as 9998 and 9999 come in families, and there may be one at each end.
        is_code = np.abs(distinct - code) <= abs(code) / 50 * is_nines[side]
        others = distinct[~is_code & ~((distinct == ends[1 - side]) & is_nines[1 - side])]
        if len(others) < 2 or is_code.sum() > 3 or not np.isfinite(code):
            continue
        gap = np.abs(others - code).min() / np.ptp(others)
        is_long = abs(code) > 900 or len(others) >= FEWEST_OTHERS or gap > OTHER_GAP
        if is_nines[side] and is_long:
            is_apart = gap > NINES_GAP or code < -90 < 0 <= others[0]
        else:
            is_apart = code != 0 and gap > OTHER_GAP and len(others) >= FEWEST_OTHERS
        if is_apart and (count := np.count_nonzero(values == code)) > 2 * (not is_nines[side]):
            return (
                f"{name} is {code:.7g} in {count:,} {'rows' if count > 1 else 'row'}, far from its "
                "other values. If that is a missing-value code, set it to NaN and fit again."
            )
    return None
