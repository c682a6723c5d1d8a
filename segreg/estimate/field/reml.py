"""Learn the ranges and the nugget by restricted maximum likelihood (REML)."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from segreg.estimate.effects.absorber import Absorber
from segreg.estimate.errors.base import Errors
from segreg.estimate.errors.correlated import Correlated, gram_of_copies
from segreg.estimate.field.conditioning import Parameters
from segreg.estimate.field.places import Grouping, earlier_neighbours, sequence
from segreg.estimate.field.precision import make_precision
from segreg.linalg.gram import GramFit, PieceRows
from segreg.runtime.jit import Array

LONGEST_RANGE = 1000.0  # In extents of the data. The field is then constant along that axis.
SHORTEST_RANGE = 0.02  # In steps between neighbours, which are then independent.
NUGGET_UNIT = 0.1  # Of the field's change over a step: a smaller nugget hardly matters.
NUGGET_LIMITS = (1e-6, 25.0)
START_NUGGETS = (0.7, 4.0)  # On the optimiser's scale.
WIDEST_ERROR = 1.5  # On the optimiser's scale, where the likelihood is flat.
MOST_STEPS = 200
EVIDENCE = 0.1  # The nominal level at which "auto" takes the errors for dependent.
TOLERANCE = 0.15  # In deviance.


class Learned(NamedTuple):
    """The REML estimate."""

    parameters: Parameters
    deviance: float
    converged: bool


class Sample:
    """The innovations that the parameters are learned from, and the optimiser's scale for them.

    That scale is the log ranges, and the nugget against the field's change over one step between
    neighbours. The data then tell the two apart, and no nugget is an end like any other.
    """

    def __init__(self, grouping: Grouping, ranges: Array, most: int, neighbours: int) -> None:
        places, self.grouping = grouping.places, grouping
        targets = np.arange(len(places))
        if len(places) > most and len(ranges):
            # Early places have distant neighbours, and so tell the most about long ranges.
            early = 10 / (sequence(places) + 1.0) if len(ranges) > 1 else 0.0
            keys = np.random.default_rng(1).random(len(places)) / (early + 50 / len(places))
            targets = np.sort(np.argpartition(keys, most)[:most])
        self.index = earlier_neighbours(places, targets, ranges, neighbours if len(ranges) else 0)
        paired = self.index[self.index[:, 0] >= 0][:, [0, -1]]
        self.step = np.ones(len(ranges))
        if self.index.shape[1] > 1 and len(paired):
            squares = np.diff(places.points[paired], axis=1)[:, 0] ** 2
            length = np.sqrt((squares / ranges**2).sum(axis=1))
            shares = (squares / length[:, None] ** 2).mean(axis=0)
            self.step = np.maximum(np.median(length) * np.sqrt(shares), 1e-12)
        widest = (self.step / ranges).max(initial=0)
        shortest = SHORTEST_RANGE * np.maximum(self.step, widest * ranges / 100)
        longest = np.full(len(ranges), LONGEST_RANGE)
        self.bounds = np.array([*np.log([shortest, longest]).T, NUGGET_LIMITS])

    def _unit(self, ranges: Array) -> float:
        distance = np.linalg.norm(self.step / ranges) if len(ranges) else np.inf
        return float(-NUGGET_UNIT * np.expm1(-distance))

    def parameters(self, point: Array) -> Parameters:
        """Return the parameters at a point of the optimiser's scale."""
        ranges = np.exp(point[:-1])
        ratio = self._unit(ranges) * np.expm1(point[-1])
        return Parameters(ranges, float(ratio / (1 + ratio)))

    def point(self, parameters: Parameters) -> Array:
        """Do the reverse."""
        ranges, nugget = parameters
        point = np.r_[np.log(ranges), np.log1p(nugget / (1 - nugget) / self._unit(ranges))]
        return point.clip(*self.bounds.T)


class Likelihood:
    """Minus twice the restricted log-likelihood of a `Sample`, for one partition."""

    def __init__(self, sample: Sample, rows: PieceRows, errors: Errors) -> None:
        """Of the `errors`, only the weights and any absorbed levels count."""
        self.sample, self.rows, self.errors, grouping = sample, rows, errors, sample.grouping
        self.degrees = len(sample.index) + grouping.repeats - errors.rank
        neutral = Parameters(np.ones(len(sample.step)), 0.5)
        unit = make_precision(grouping, sample.index[:1], neutral)
        self._labelled = Correlated(errors.weights, unit, neutral).label(rows)
        self._within = unit.gram_within(self._labelled) * neutral.variance_within(grouping.places)

    def __call__(self, point: Array) -> float:
        """Return the deviance at a point of the sample's scale."""
        sample, parameters = self.sample, self.sample.parameters(point)
        precision = make_precision(sample.grouping, sample.index, parameters)
        copies = precision.gram_between(self._labelled)
        copies += self._within / parameters.variance_within(sample.grouping.places)
        gram, volume = gram_of_copies(copies, self.rows), precision.log_determinant
        if levels := self.errors.levels:
            absorber = Absorber(levels, Correlated(self.errors.weights, precision, parameters))
            gram = gram.less(absorber.explained(self.rows))
            volume += absorber.log_determinant
        fit = GramFit(gram)
        degrees = max(self.degrees - fit.rank, 1)
        return float(degrees * np.log(fit.rss / degrees) + volume + fit.log_determinant)

    def independent(self) -> float:
        """Return the deviance with no field at all."""
        return self(np.r_[self.sample.bounds[:-1, 0], NUGGET_LIMITS[1]])

    def needs(self, parameters: Parameters) -> bool:
        """Tell whether a field near these parameters is clearly better than none."""
        to_beat = self.independent() - chdtri(len(parameters.ranges) + 1, EVIDENCE)
        if self(self.sample.point(parameters)) < to_beat:
            return True
        return self.maximise(parameters).deviance < to_beat

    def one_error_away(self, estimate: Parameters) -> list[Parameters]:
        """Return parameters one standard error from the estimate, in independent directions."""
        (low, high), step = self.sample.bounds.T, 0.1
        point = self.sample.point(estimate)
        centre, units = point.clip(low + step, high - step), step * np.eye(len(point))
        middle = self(centre)
        up, down = [self(centre + u) for u in units], [self(centre - u) for u in units]
        curvature = np.diag(np.add(up, down) - 2 * middle)
        for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
            mixed = self(centre + units[i] + units[j]) - up[i] - up[j] + middle
            curvature[i, j] = curvature[j, i] = mixed
        values, directions = np.linalg.eigh(curvature / step**2)
        found = []
        for move in (directions * np.sqrt(2 / values.clip(2 / WIDEST_ERROR**2))).T:
            ends = [(point + sign * move).clip(low, high) for sign in (1, -1)]
            found.append(max(ends, key=lambda end: (np.abs(end - point).sum().round(6), end.sum())))
        return [self.sample.parameters(end) for end in found]

    def maximise(
        self, start: Parameters | None, anywhere: bool = False, tolerance: float = TOLERANCE
    ) -> Learned:
        """Climb from `start`; with `anywhere`, from the best of that and a coarse grid."""
        from scipy.optimize import minimize  # Slow to import.

        sample = self.sample
        points = [] if start is None else [sample.point(start)]
        if anywhere or start is None:
            shape = np.ones(len(sample.step)) if start is None else start.ranges
            step = np.linalg.norm(sample.step / shape) or 1.0
            longest = max(1 / shape.min(initial=np.inf), step)
            for length in np.geomspace(step, longest, 4 if len(shape) else 1):
                for nugget in START_NUGGETS:
                    points.append(np.r_[np.log(shape * length), nugget].clip(*sample.bounds.T))
        values = [self(point) for point in points]
        first, lowest = points[int(np.argmin(values))], min(values)
        # The optimiser's tolerance is relative to its objective, which this puts near 1.
        scale = len(sample.index) / 10 + 10
        found = minimize(
            lambda point: (self(point) - lowest) / scale,
            first,
            method="L-BFGS-B",
            bounds=sample.bounds,
            options={
                "eps": 1e-5,
                "ftol": tolerance / scale,
                "gtol": tolerance / scale,
                "maxiter": MOST_STEPS,
            },
        )
        return Learned(sample.parameters(found.x), lowest + found.fun * scale, found.status != 1)
