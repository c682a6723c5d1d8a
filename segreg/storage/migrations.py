"""Bring the content of an older file up to the current version."""

from collections.abc import Callable
from typing import Any

import numpy as np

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


def _from_version_2(content: Content) -> Content:
    """Version 3 added exact column types, trends, notes and the models beyond least squares."""

    def untyped(holder: Content) -> Content:
        return holder | {"columns": [c | {"form": "", "categories": []} for c in holder["columns"]]}

    call, pieces = content["call"] | {"loss": None, "continuous": False}, content["pieces"]
    size, joint = len(pieces["nobs"]) * len(content["terms"]), pieces["joint"]
    changes = {
        "df_resid": [
            n - sum(kept) for n, kept in zip(pieces["nobs"], pieces["estimable"], strict=True)
        ],
        "joint": joint and np.reshape(joint, (size, size)).tolist(),
        "scale": None,
    }
    return untyped(content) | {
        "correlation": content["correlation"] and untyped(content["correlation"]),
        "call": call | {"search": call["search"] | {"n_pieces": None, "ample": None}},
        **dict.fromkeys(("family", "reference", "overall", "effects")),
        **{name: [] for name in ("shared", "absorbed", "outcomes")},
        "pieces": pieces | changes,
        "trends": [[None, None]] * len(content["terms"]),
        "voids": [[None, None]] * len(content["coordinates"]),
        "residuals": content["residuals"] | {"notes": []},
    }


STEPS: tuple[Callable[[Content], Content], ...] = (_from_version_1, _from_version_2)
VERSION = len(STEPS) + 1


def migrate(content: Content, version: int) -> Content:
    """Apply each step from `version` on."""
    for step in STEPS[version - 1 :]:
        content = step(content)
    return content
