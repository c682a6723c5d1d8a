"""Bring the content of an older file up to the current version."""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]


def _from_version_1(content: Content) -> Content:
    """Version 2 added correlated errors, and made the tests of dependence one verdict."""
    checks = content["residuals"]
    verdict = {"correlation": checks["moran"], "pvalue": checks["moran_pvalue"], "remedy": "auto"}
    shown_by_moran = (checks["moran"] or 0) > 0.05 and checks["moran_pvalue"] < 1e-3
    if checks["dependent"] and not shown_by_moran:  # By a test whose statistic was not kept.
        verdict |= {"correlation": None, "pvalue": 0.0}
    return content | {
        "correlation": None,
        "field": None,
        "call": content["call"] | {"converged": True},
        "pieces": content["pieces"] | {"shared": [], "joint": None, "df_term": None},
        "residuals": checks | {"dependence": verdict},
    }


STEPS: tuple[Callable[[Content], Content], ...] = (_from_version_1,)
VERSION = len(STEPS) + 1


def migrate(content: Content, version: int) -> Content:
    """Apply each step from `version` on."""
    for step in STEPS[version - 1 :]:
        content = step(content)
    return content
