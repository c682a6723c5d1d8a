"""What the summary says of the search's allowances."""

from segreg.inference.diagnostics.notes import listed
from segreg.inference.model import Model

SAME = 1.25  # Factors within this ratio are shown as one.
NONE = 1.05  # A smaller one would print as 1.0.


def allowance_lines(model: Model) -> list[str]:
    """Return a line for each allowance that was made, and advice if standard errors lack it."""
    allowances, lines = model.call.allowances, []
    if allowances.inflation.level > 1:
        lines.append(_inflation_line(model))
        if model.ignores_units:
            lines.append("The standard errors do not allow for that. Leave out cov_type.")
    weights, causes = allowances.weights, []
    if weights.uneven:
        causes.append(f"a variance that goes with {listed(list(weights.uneven))}")
    if weights.heavy_tailed:
        causes.append("heavy tails")
    if causes:
        lines.append(f"The search weighted the rows for {', and for '.join(causes)}.")
    return lines


def _inflation_line(model: Model) -> str:
    allowances, kind = model.call.allowances, model.covariance.kind
    if allowances.factor is not None:
        cause = f"errors are dependent within each {allowances.factor}"
    elif kind == "cluster":
        cause = "errors are dependent within clusters"
    else:
        cause = "errors are dependent over time" if kind == "HAC" else "the variance is uneven"
    if model.loss.known_dispersion:
        cause += ", or overdispersed"
    slopes, level = allowances.inflation.of_charge
    if model.options.search.n_pieces or level < NONE:
        times = _times(allowances.inflation.slopes, allowances.inflation.level)
        return f"What a cut gains by chance is raised {times}, since {cause}."
    return f"The charge for a piece was raised {_times(slopes, level)}, since {cause}."


def _times(slopes: float, level: float) -> str:
    if level <= SAME * slopes:
        return f"{(slopes + level) / 2:.1f} times"
    if slopes < NONE:
        return f"{level:.1f} times for levels"
    return f"{slopes:.1f} times for slopes and {level:.1f} times for levels"
