"""Noise levels of small sets of rows."""

from typing import Any

PRIOR_DEGREES = 10  # A variance on fewer degrees of freedom is easily off by a factor of two.


def shrink_variance(rss: Any, degrees: Any, common: Any, prior: float = PRIOR_DEGREES) -> Any:
    """Return `rss / degrees`, pulled toward `common` as if by `prior` more rows at that level."""
    return (rss + prior * common) / (degrees + prior)
