"""Rows from which no correlation can be learned."""

import numpy as np

from segreg.estimate.errors.base import Errors
from segreg.estimate.field.places import group_rows
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder

OTHER_FORM = "Leave it out, or name other columns."


def obstacle_to_field(design: Design, encoder: Encoder, errors: Errors) -> str | None:
    """Give the cause and the remedy, if these are such rows. `errors` have no correlation yet."""
    positions, units = design.location
    if len(design) - errors.rank < design.table.shape[1] + len(positions) + 2:
        return f"{len(design)} rows are too few to learn it beside the terms. Leave it out."
    if not design.table[:, :-1].any():
        return "every term is 0 in all rows. Keep the intercept."
    if units.max() + 1 == len(design):
        return f"every row is in a group of its own, so none has a neighbour. {OTHER_FORM}"
    if not units.any() and not np.ptp(positions, axis=1).any():
        return (
            "all rows are in one place, so their shared error cannot be told from a level. "
            + OTHER_FORM
        )
    if errors.levels:
        place = group_rows(positions.T, units).of_row
        for factor in errors.levels.nested_factors(place):
            name = list(encoder.absorbed)[factor]
            return (
                f"the rows of each {name} share one value of it, which absorb({name}) takes up. "
                f"Drop either {name} from absorb(...), or the correlation."
            )
    return None
