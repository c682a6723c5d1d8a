"""Training rows that stay in a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from segreg.distributed.passes import add_up
from segreg.distributed.robust import cluster_labels
from segreg.errors import SegregError
from segreg.formula.data.frames import no_rows
from segreg.formula.design import Design
from segreg.formula.encoding.learning import encode_part
from segreg.formula.options import Options
from segreg.inference.model import Model
from segreg.inference.prediction.predict import Request
from segreg.inference.residuals import Residuals
from segreg.search.settings import Settings

MOST_GATHERED = 20_000_000  # Numbers in one piece's design.


@dataclass(frozen=True, eq=False)
class Partitioned:
    """What has a value for each row is lazy; tests use the sample in `residuals`."""

    data: Any
    options: Options
    residuals: Residuals
    whole: Design
    asked: Settings
    guide = None

    @property
    def searched(self) -> Design:
        """The sample."""
        return self.residuals.design

    def series(self, name: str) -> Any:
        """Return `piece`, `fitted` or `resid` for every row."""
        return self._lazily(lambda rows, _: rows.series(name))

    def augment(self) -> Any:
        """Return the formula's columns beside each row's results."""
        return self._lazily(Residuals.augment)

    def predict(self, request: Request) -> Any:
        """Predict the rows."""
        return self._lazily(lambda rows, _: rows.predict(request))

    def piece(self, piece: int) -> Design:
        """Gather the rows of one piece."""
        model = self.residuals.model
        rows, most = model.sizes[piece], MOST_GATHERED // (len(model.encoder.terms) + 1)
        if rows > most:
            raise SegregError(
                f"Piece {piece} has {rows:,} rows, and pieces[i].ols gathers at most {most:,} of "
                "this width. Use params, bse and tidy(), which come from all of its rows."
            )
        parts, clusters = zip(
            *add_up(self.data, _gather_part, model, self.options, piece), strict=True
        )
        return Design(
            np.vstack([part.table for part in parts]),
            np.hstack([part.coordinates for part in parts]),
            parts[0].index.append([part.index for part in parts[1:]]),
            np.hstack([part.weights for part in parts]) if self.options.weights else None,
            groups=clusters[0].append(list(clusters[1:])).factorize()[0][None]
            if self.options.groups
            else None,
        )

    def _lazily(self, function: Callable[[Residuals, pd.DataFrame], Any]) -> Any:
        model, options = self.residuals.model, self.options

        def of_part(part: pd.DataFrame) -> Any:
            design, keep = encode_part(model.encoder, part, options)
            return function(Residuals.of(model, design), part[keep])

        return self.data.map_partitions(of_part, meta=of_part(no_rows(self.data)))


def _gather_part(
    part: pd.DataFrame, number: int, model: Model, options: Options, piece: int
) -> list[tuple[Design, pd.Index | None]]:
    design, keep = encode_part(model.encoder, part, options)
    rows = np.flatnonzero(model.partition.locate(design.coordinates) == piece)
    clusters = cluster_labels(part, options, keep).take(rows) if options.groups else None
    return [(design.take(rows), clusters)]
