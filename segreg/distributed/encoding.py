"""One encoder for all partitions, learned from a scan."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segreg.distributed.passes import add_up
from segreg.distributed.scanning import Scan, join_frames, scan_part
from segreg.errors import SegregError
from segreg.estimate.ordering import learn_order, recode
from segreg.formula.data.frames import Frame, no_rows
from segreg.formula.design import Design, Dropped
from segreg.formula.encoding.encoder import Encoder
from segreg.formula.encoding.learning import encode_part, learn_design, no_rows_left
from segreg.formula.evaluation.transforms import AGGREGATE, SCALERS, WIDE
from segreg.formula.options import Options
from segreg.formula.parser.context import resolve
from segreg.formula.parser.expressions import Expression
from segreg.formula.parser.terms import parse_formula
from segreg.undocumented import relearn_scaler

SAMPLE_ROWS = 200_000
SAMPLE_NUMBERS = 8_000_000  # A wide design gets fewer rows.
FEWEST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Prepared:
    """A Dask frame, ready for the search."""

    data: Any
    """Only the columns that are used."""
    encoder: Encoder
    nobs: int
    dropped: Dropped
    sample: Design
    """Uniform over all rows."""
    complete: Design
    """The sample and a row of every level, so that it spans what the whole design spans."""
    as_read: Design
    """The sample, with the levels of its coordinates not yet ordered by the response."""


def prepare(
    formula: str,
    data: Any,
    options: Options,
    variables: Mapping[str, Any],
) -> Prepared:
    """Scan the frame once, and learn the encoder from what that brings back."""
    empty = Frame(no_rows(data))
    parsed = parse_formula(formula, empty.names, empty.columns)
    for expression in parsed.expressions:
        for name in set(expression.columns.values()) - set(empty.names):
            if np.ndim(variables.get(name, 0)):
                raise SegregError(f"With a Dask frame, {name!r} must be a column. Use .assign().")
    parsed, columns, context = resolve(formula, empty, variables)
    names = list(dict.fromkeys([*columns, *filter(None, (options.weights, *options.groups))]))
    for name in names:
        empty.read(name)
    data = data[[column for column in data.columns if str(column) in names]]
    size = int(np.clip(SAMPLE_NUMBERS // len(names), FEWEST_ROWS, SAMPLE_ROWS))
    share = int(np.clip(4 * size // data.npartitions, FEWEST_ROWS, size))
    scan: Scan | None = add_up(
        data, scan_part, parsed, names, context, options, (share, size), options.search.seed
    )
    if scan is None or not scan.nobs:
        raise no_rows_left(scan.dropped if scan else Dropped())

    def with_witnesses(sample: Any) -> Any:
        whole = len(sample) == scan.nobs
        frames = [sample] if whole else [sample, scan.witnesses]
        return join_frames([frame.reset_index(drop=True) for frame in frames])

    # The formula's width is not known before its levels are, so it is learned from few rows first.
    sample = scan.sample
    if len(sample) > FEWEST_ROWS:
        few = sample[scan.keys < np.partition(scan.keys, FEWEST_ROWS)[FEWEST_ROWS]]
        width = len(learn_design(formula, with_witnesses(few), options, variables)[0].terms)
        sample = sample[
            scan.keys < scan.cutoff * max(SAMPLE_NUMBERS / width, FEWEST_ROWS) / len(sample)
        ]
    encoder, design, _ = learn_design(formula, with_witnesses(sample), options, variables)
    _refuse_whole_column_terms(encoder)
    for key, spread in scan.spreads.items():
        name = key.rpartition("#")[0]
        if not any(e.name == name and _nests_transforms(e) for e in parsed.expressions):
            relearn_scaler(encoder.state[key], spread.count, spread.mean, spread.squares)
    as_read, encoder = encoder, learn_order(encoder, design, options)
    uniform, complete = (
        encode_part(encoder, rows, options, with_groups=True)[0]
        for rows in (sample, with_witnesses(sample))
    )
    return Prepared(
        data, encoder, scan.nobs, scan.dropped, uniform, complete, recode(uniform, encoder, as_read)
    )


def _refuse_whole_column_terms(encoder: Encoder) -> None:
    aggregates = [
        key.rpartition("#")[0] for key, state in encoder.state.items() if AGGREGATE in state
    ]
    for name in (*encoder.not_row_wise, *aggregates):
        raise SegregError(
            f"{name} depends on other rows, which is not supported with a Dask frame. "
            "Use center() or scale(), or compute it as a column first."
        )


def _nests_transforms(expression: Expression) -> bool:
    """Tell whether one transform feeds another; the scan then saw the wrong input."""

    def transforms(root: ast.AST) -> list[ast.Call]:
        calls = (node for node in ast.walk(root) if isinstance(node, ast.Call))
        return [call for call in calls if ast.unparse(call.func) in (*SCALERS, *WIDE)]

    return any(len(transforms(call)) > 1 for call in transforms(expression.tree))
