"""Which model a fit's options ask for, and the run of the loop with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segreg.errors import SegregError
from segreg.estimate.boxes.layout import Joint
from segreg.estimate.correlated.estimator import Correlated, obstacle_to_field
from segreg.estimate.driver import Estimator, Outcome, Searcher, SearchOf, alternate
from segreg.estimate.knots.fit import line_column
from segreg.estimate.knots.layout import Joined
from segreg.estimate.least_squares import LeastSquares
from segreg.estimate.losses.squares import SQUARES, loss_of
from segreg.estimate.problem import Problem
from segreg.formula.correlation import Structure
from segreg.formula.design import Design
from segreg.formula.encoding.encoder import Encoder


class Form(NamedTuple):
    """What the encoder does not say of a model."""

    loss: str | None = None
    continuous: bool = False


PLAIN = Form()


def is_joint(encoder: Encoder, form: Form) -> bool:
    """Tell whether the search needs working rows even if errors are independent."""
    return bool(
        encoder.shared or encoder.absorbed or loss_of(encoder.family, form.loss) is not SQUARES
    )


def one_piece_rows(design: Design, encoder: Encoder, form: Form) -> Design:
    """Return the rows on which least squares mimics the model, as it is with one piece."""
    if not is_joint(encoder, form):
        return design
    problem = Problem.of(design, encoder, loss_of(encoder.family, form.loss))
    table, weights = next(problem.scaled().working(problem.pooled, np.zeros(len(design), np.int32)))
    return replace(design, table=table, weights=weights, variables={})


def find(
    search: Searcher,
    rows: SearchOf,
    estimated: Design,
    encoder: Encoder,
    form: Form,
    structure: Structure | None,
) -> tuple[Estimator, Outcome]:
    """Fit with the correlation asked for; and if "auto" shows it to be needless, without."""
    loss = loss_of(encoder.family, form.loss)
    if form.continuous:
        line_column(rows.design, encoder)  # A formula that cannot work is refused at once.
    obstacle = structure and obstacle_to_field(rows.design)
    if structure and obstacle and not structure.auto:
        raise structure.refuse(obstacle)
    if structure and not obstacle:
        field = Correlated(rows.design, encoder, rows.search, rows.seed, rows.workers)
        model = Joined(rows, encoder, loss, field) if form.continuous else field
        found = alternate(model.search if isinstance(model, Joined) else search, model)
        if not structure.auto or model.is_dependent():
            return model, found
    plain: Estimator = LeastSquares(encoder.intercept)
    if form.continuous:
        plain = joined = Joined(rows, encoder, loss, None)
        search = joined.search
    elif is_joint(encoder, form):
        plain = joint = Joint(rows, estimated, encoder, loss)
        search = joint.searcher
    return plain, alternate(search, plain)._replace(converged=True)


def check_count(wanted: int | None, found: int, honest: bool) -> None:
    """Raise unless `n_pieces` was met."""
    if wanted and found != wanted:
        cause = (
            "the estimating half has too few rows in some of them"
            if honest
            else (f"the most found within the limits on a piece's size is {found}")
        )
        raise SegregError(f"There is no partition into n_pieces={wanted}: {cause}. Lower n_pieces.")
