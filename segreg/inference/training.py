"""What a fitted model can ask of its training rows, wherever they are."""

from dataclasses import dataclass
from typing import Any, Protocol

from segreg.estimate.errors.correlated import Correlated
from segreg.formula.design import Design
from segreg.inference.prediction.predict import Request
from segreg.inference.residuals import Residuals
from segreg.search.settings import Settings


class Training(Protocol):
    """The rows behind a model."""

    @property
    def residuals(self) -> Residuals:
        """The rows behind the coefficients, or a sample of them."""

    @property
    def searched(self) -> Design:
        """The rows that chose the partition, or a sample of them."""

    @property
    def whole(self) -> Design:
        """All the rows used, or a sample, with no levels ordered by the response."""

    @property
    def asked(self) -> Settings:
        """The options of the search, before any was chosen from the data."""

    @property
    def guide(self) -> Correlated | None:
        """The correlation of the searched rows, if it chose the pieces and the fit lacks it."""

    def series(self, name: str) -> Any:
        """Return `piece`, `fitted` or `resid` for every row."""

    def augment(self) -> Any:
        """Return the formula's columns beside each row's results."""

    def predict(self, request: Request) -> Any:
        """Predict the rows."""

    def piece(self, piece: int) -> Design:
        """Return the rows of one piece."""


@dataclass(frozen=True, eq=False)
class InMemory:
    """Training rows that were copied from the caller's frame."""

    residuals: Residuals
    searched: Design
    whole: Design
    asked: Settings
    guide: Correlated | None

    def series(self, name: str) -> Any:
        """Return `piece`, `fitted` or `resid` for every row."""
        return self.residuals.series(name)

    def augment(self) -> Any:
        """Return the formula's columns beside each row's results."""
        return self.residuals.augment(self.residuals.design.frame())

    def predict(self, request: Request) -> Any:
        """Predict the rows."""
        return self.residuals.predict(request)

    def piece(self, piece: int) -> Design:
        """Return the rows of one piece."""
        return self.residuals.design.numbers_only().take(self.residuals.piece_members[piece])
