"""Numbers as R prints them."""

import math

import numpy as np

from segreg.core.jit import Array


def count(number: int, noun: str) -> str:
    """Write `1 row` or `1,200 rows`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def number(value: float) -> str:
    """Write four significant digits."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:.4g}"


def aligned(values: Array) -> list[str]:
    """Write numbers to the same decimal place, with three digits for the smallest, as R does."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals, digits = 3, 1
    if len(sizes):
        digits = math.floor(math.log10(sizes.max())) + 1
        decimals = max(2 - math.floor(math.log10(sizes.min())), 4 - digits, 0)
    style = f".{decimals}f" if max(digits, 1) + decimals <= 10 else ".3e"
    return [format(value + 0.0, style) if np.isfinite(value) else number(value) for value in values]


def pvalue(value: float) -> str:
    """Write a p-value as R does."""
    if math.isnan(value):
        return "NA"
    if value < 2e-16:
        return "<2e-16"
    return f"{value:.2e}" if value < 1e-4 else f"{value:#.3g}"


def p_is(value: float) -> str:
    """Write `p = 0.0163` or `p < 2e-16`."""
    return "p < 2e-16" if value < 2e-16 else f"p = {pvalue(value)}"


def stars(value: float) -> str:
    """Return R's significance code."""
    codes = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
    return next((code for limit, code in codes if value < limit), "")
