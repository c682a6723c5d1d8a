"""What the summary says of each of a model's parts."""

from functools import singledispatch

import numpy as np

from segreg.estimate.effects.fitted import Effects
from segreg.estimate.field.fitted import Field
from segreg.estimate.parts import Part
from segreg.inference.model import Model
from segreg.report.correlations import field_lines
from segreg.report.numbers import count


@singledispatch
def heading_lines(part: Part, model: Model) -> list[str]:
    """Return a part's lines above the fit statistics."""
    return []


@heading_lines.register
def _(effects: Effects, model: Model) -> list[str]:
    if not effects.rank:
        return []
    levels = np.add.reduceat(np.isfinite(effects.values), effects.start[:-1]).tolist()
    pairs = zip(model.encoder.absorbed, levels, strict=True)
    return ["Absorbed: " + ", ".join(f"{name} ({count(k, 'level')})" for name, k in pairs)]


@singledispatch
def paragraph_of(part: Part, model: Model) -> list[str]:
    """Return a part's own paragraph, if it has one."""
    return []


paragraph_of.register(Field, field_lines)
