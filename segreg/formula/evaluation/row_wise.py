"""Find the expressions, such as ranks, whose value in one row depends on the other rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from segreg.errors import SegregError
from segreg.formula.evaluation.evaluator import Evaluator
from segreg.formula.evaluation.values import agree, take
from segreg.formula.parser.expressions import HANDLES_MISSING, READS_OTHER_ROWS, Expression
from segreg.runtime.jit import Array

PROBED = 50


def not_row_wise(
    expressions: tuple[Expression, ...], evaluator: Evaluator, keep: Array
) -> tuple[str, ...]:
    """Name those that call a method known for it, or give other values on a few rows alone."""
    computed = [e for e in expressions if not e.column and not e.labels_column]
    rows = np.flatnonzero(keep)[1::3] if computed else np.zeros(0, int)
    rows = rows[:: len(rows) // PROBED + 1]
    fixed = replace(evaluator, learn_from=None)
    return tuple(
        e.name
        for e in computed
        if e.calls() & READS_OTHER_ROWS
        or (len(rows) and (_differs(e, fixed, rows) or _fills(e, fixed, rows)))
    )


def _differs(expression: Expression, every: Evaluator, rows: Array) -> bool:
    try:
        return not agree(every.on_rows(rows).value(expression), take(every.value(expression), rows))
    except SegregError:
        return True


def _fills(expression: Expression, every: Evaluator, rows: Array) -> bool:
    """Try it on rows with gaps, which may be too rare in the data to show what fills them."""
    few = every.on_rows(rows)
    gaps = np.arange(len(rows)) % 3 == 1
    few.columns = {
        name: column.mask(gaps)
        if isinstance(column, pd.Series) and column.dtype.kind == "f"
        else column
        for name, column in few.columns.items()
    }
    if not gaps.any() or not expression.calls() & HANDLES_MISSING:
        return False
    try:
        few.value(expression)
    except SegregError:  # It cannot take gaps, so it does not fill them.
        return False
    return _differs(expression, few, np.flatnonzero(gaps))
