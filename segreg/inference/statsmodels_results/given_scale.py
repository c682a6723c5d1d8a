"""A fixed scale for statsmodels' RLM."""

from typing import Any

from statsmodels.robust.scale import HuberScale


class GivenScale(HuberScale):  # type: ignore[misc]
    """Always the same. It is a `HuberScale`, since statsmodels 0.14 can call no other estimator."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale

    def __call__(self, *_: Any) -> float:
        """Return the scale, whatever the residuals."""
        return self.scale
