"""Piecewise linear data with a known truth."""

from dataclasses import dataclass
from itertools import pairwise, product
from numbers import Integral, Real

import numpy as np
import pandas as pd
from scipy import sparse

from segreg.core.jit import Array
from segreg.core.partition import Partition
from segreg.covariance.places import earlier_neighbours, group_rows, sequence
from segreg.covariance.vecchia import Parameters, condition
from segreg.errors import SegregError

LAYOUTS = ("random", "checkerboard", "pinwheel", "grid")
FIELD_NEIGHBOURS = 20


@dataclass(frozen=True, eq=False)
class Truth:
    """What `make_piecewise` drew its data from.

    Attributes
    ----------
    formula : str
        The formula that fits the data.
    rectangles : pandas.DataFrame
        By piece, `<coord>_lower` and `<coord>_upper`.
    params : pandas.DataFrame
        The coefficients, piece by term.
    labels : pandas.Series
        The piece of each row.
    mean : pandas.Series
        The response without its noise.
    sigma : float
        The standard deviation of the noise.
    """

    formula: str
    rectangles: pd.DataFrame
    params: pd.DataFrame
    labels: pd.Series
    mean: pd.Series
    sigma: float

    @property
    def n_pieces(self) -> int:
        """The number of pieces."""
        return len(self.params)


def make_piecewise(
    n: int = 8000,
    *,
    layout: str = "random",
    n_pieces: int | None = None,
    n_coords: int = 2,
    n_regressors: int | None = None,
    sigma: float = 1.0,
    noise_range: float | None = None,
    nugget: float = 0.3,
    seed: int = 0,
) -> tuple[pd.DataFrame, Truth]:
    """Simulate a response that is linear on each of several rectangles.

    Coordinates `s1, s2, ...` are uniform on [0, 1), and regressors `x1, x2, ...` are standard
    normal.

    Parameters
    ----------
    n : int
        The number of rows.
    layout : {"random", "checkerboard", "pinwheel", "grid"}
        `"random"` splits the largest box on a random axis at 30-70% of its side, again and
        again; coefficients are standard normal. `"checkerboard"` moves the lines of a grid by
        up to a quarter cell; all coefficients are +0.5 or -0.5 by colour. `"pinwheel"` has
        four arms around a centre, with edges at 0.31 and 0.68 and standard normal coefficients.
        `"grid"` is the paper's even grid, with coefficients uniform on [0, 1).
    n_pieces : int, optional
        16 by default, and 5 for the pinwheel. A grid needs a whole power of `n_coords`.
    n_coords : int
        The number of coordinates. The pinwheel uses the first two.
    n_regressors : int, optional
        Regressors beside the intercept: 3 by default, 2 for the checkerboard, 0 for the grid.
    sigma : float
        The standard deviation of the Gaussian noise.
    noise_range : float, optional
        Makes the noise a field over the coordinates: rows at a distance d have the correlation
        `(1 - nugget) * exp(-d / noise_range)`. By default it is independent.
    nugget : float
        With `noise_range`, the share of the noise's variance that is each row's own.
    seed : int
        The same seed gives the same rectangles and coefficients for any `n`.

    Returns
    -------
    data : pandas.DataFrame
    truth : Truth

    Examples
    --------
    >>> import segreg
    >>> data, truth = segreg.datasets.make_piecewise(2000, layout="pinwheel")
    >>> truth.formula
    'y ~ x1 + x2 + x3 | seg(s1, s2)'
    >>> segreg.fit(truth.formula, data).n_pieces
    5
    """
    if layout not in LAYOUTS:
        raise SegregError(f"layout={layout!r} is unknown. Choose from {', '.join(LAYOUTS)}.")
    if n_pieces is None:
        n_pieces = 5 if layout == "pinwheel" else 16
    if n_regressors is None:
        n_regressors = {"checkerboard": 2, "grid": 0}.get(layout, 3)
    counts = {"n": n, "n_pieces": n_pieces, "n_coords": n_coords, "n_regressors": n_regressors}
    for name, value in (counts | {"seed": seed}).items():
        least = int(name not in ("n_regressors", "seed"))
        if not isinstance(value, Integral) or value < least:
            raise SegregError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not isinstance(sigma, Real) or not 0 <= sigma < np.inf:
        raise SegregError(f"sigma must be a finite number of at least 0, not {sigma!r}.")
    if noise_range is not None and not (isinstance(noise_range, Real) and 0 < noise_range < np.inf):
        raise SegregError(f"noise_range must be a finite number above 0, not {noise_range!r}.")
    if not isinstance(nugget, Real) or not 0 <= nugget <= 1:
        raise SegregError(f"nugget must be a share from 0 to 1, not {nugget!r}.")

    rng = np.random.default_rng(seed)
    lower, upper, params = _draw_pieces(rng, layout, n_pieces, n_coords, n_regressors + 1)
    order = np.lexsort(lower.T[::-1])
    lower, upper, params = lower[order], upper[order], params[order]
    partition = Partition.from_boxes(lower, upper)
    coordinates, x = rng.random((n_coords, n)), rng.standard_normal((n_regressors, n))
    labels = partition.locate(coordinates)
    mean = params[labels, 0] + sum(params[labels, j + 1] * x[j] for j in range(n_regressors))

    terms, axes = [f"x{j + 1}" for j in range(n_regressors)], [f"s{j + 1}" for j in range(n_coords)]
    noise = rng.standard_normal(n)
    if noise_range is not None:
        field = _draw_field(rng, coordinates.T, float(noise_range))
        noise = np.sqrt(nugget) * noise + np.sqrt(1 - nugget) * field
    columns = {"y": mean + sigma * noise}
    data = pd.DataFrame(columns | dict(zip(terms + axes, [*x, *coordinates], strict=True)))
    rectangles = pd.DataFrame(
        np.stack(partition.bounds, axis=2).reshape(n_pieces, -1),
        columns=[f"{axis}_{side}" for axis in axes for side in ("lower", "upper")],
    )
    return data, Truth(
        f"y ~ {' + '.join(terms) or '1'} | seg({', '.join(axes)})",
        rectangles.rename_axis("piece"),
        pd.DataFrame(params, columns=["Intercept", *terms]).rename_axis("piece"),
        pd.Series(labels.astype(np.int64), name="piece"),
        pd.Series(mean, name="mean"),
        float(sigma),
    )


def _draw_field(rng: np.random.Generator, points: Array, length: float) -> Array:
    """Draw each point's value given its nearest earlier ones, so that nothing is n by n."""
    from scipy.sparse.linalg import spsolve_triangular  # Slow to import.

    grouping = group_rows(points, np.zeros(len(points), np.intp))
    ranges = np.full(points.shape[1], length)
    places, turn = grouping.places, sequence(grouping.places)
    index = earlier_neighbours(places, np.argsort(turn), ranges, FIELD_NEIGHBOURS)
    slopes, variance = condition(places, index, Parameters(ranges, 0.0))
    line, column = np.nonzero(index >= 0)
    entries = np.c_[-slopes, np.ones(len(places))][line, column]
    matrix = sparse.csr_matrix((entries, (line, turn[index[line, column]])))
    values = spsolve_triangular(matrix, np.sqrt(variance) * rng.standard_normal(len(places)))
    return values[turn[grouping.of_row]]


def _draw_pieces(
    rng: np.random.Generator, layout: str, pieces: int, axes: int, terms: int
) -> tuple[Array, Array, Array]:
    lower, upper = np.zeros((pieces, axes)), np.ones((pieces, axes))
    if layout == "random":
        for new in range(1, pieces):
            largest, axis = (upper - lower)[:new].prod(axis=1).argmax(), rng.integers(axes)
            lower[new], upper[new] = lower[largest], upper[largest]
            side = upper[new, axis] - lower[new, axis]
            upper[largest, axis] = lower[new, axis] = lower[new, axis] + side * rng.uniform(
                0.3, 0.7
            )
        return lower, upper, rng.standard_normal((pieces, terms))
    if layout == "pinwheel":
        if pieces != 5 or axes < 2:
            raise SegregError("A pinwheel needs n_pieces=5 and n_coords of at least 2.")
        a, b = 0.31, 0.68
        lower[:, :2] = np.array([[0, 0], [b, 0], [a, b], [0, a], [a, a]])
        upper[:, :2] = np.array([[b, a], [1, b], [1, 1], [a, 1], [b, b]])
        return lower, upper, rng.standard_normal((pieces, terms))

    per_axis = round(pieces ** (1 / axes))
    if per_axis**axes != pieces:
        raise SegregError(
            f"{pieces} pieces do not make a grid in {axes} coordinates. "
            f"Try n_pieces={max(per_axis, 2) ** axes}."
        )
    lines = np.tile(np.linspace(0, 1, per_axis + 1), (axes, 1))
    if layout == "checkerboard":
        lines[:, 1:-1] += rng.uniform(-0.25, 0.25, (axes, per_axis - 1)) / per_axis
    lower, upper = np.array(list(product(*map(pairwise, lines)))).transpose(2, 0, 1)
    if layout == "grid":
        return lower, upper, rng.random((pieces, terms))
    colour = np.array([sum(cell) % 2 for cell in product(range(per_axis), repeat=axes)])
    return lower, upper, np.repeat(0.5 - colour[:, None], terms, axis=1)
