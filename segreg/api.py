"""The two ways to get a model: fit one, or load one."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from segreg import pipeline, storage
from segreg.core.workers import Workers, progress_line
from segreg.formula.correlation import parse_correlation
from segreg.formula.evaluator import caller_variables
from segreg.formula.family import parse_family
from segreg.formula.frames import is_dask, is_xarray, named_in, on_rows, to_frame
from segreg.formula.options import FLAT, LOSSES, Options
from segreg.formula.shapes import spell_out
from segreg.formula.syntax import split_formula
from segreg.options import (
    call_text,
    check_covariance,
    check_cuts,
    check_mix,
    check_search,
    count_threads,
    one_of,
    with_bends_of_shape,
    without_idle_auto,
)
from segreg.pipeline import MemorySource
from segreg.results import Results


def fit(
    formula: str,
    data: Any,
    *,
    method: str = "refine",
    max_pieces: int | None = None,
    n_pieces: int | None = None,
    min_size: int | float | None = None,
    penalty: float = 1.0,
    stop: int | None = None,
    k: int | None = None,
    sigma: float | None = None,
    weights: Any = None,
    correlation: str | None = "auto",
    family: Any = None,
    loss: str | None = None,
    continuous: bool = False,
    flat: str | None = None,
    cuts: Mapping[str, Any] | None = None,
    regimes: bool = False,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    honest: bool = False,
    missing: str = "drop",
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Find the rectangles in which one linear model holds, and fit each.

    Parameters
    ----------
    formula : str
        Such as `"y ~ x1 + x2 | seg(lat, lon)"`: a formulaic formula, then 1 to 16 coordinates.
        Terms in `shared(...)` have one coefficient for all pieces, and `absorb(unit, year)` removes
        fixed effects. A coordinate that wraps is `cyclic(hour, 24)`, or `cyclic(date)` for the time
        of year.
    data : DataFrame, Arrow table, xarray Dataset or dict of arrays
        From pandas, geopandas, Polars or Dask. It is never changed. `seg(geometry)` takes the x and
        y of points, or of other shapes' centroids.
    method : {"refine", "merge"}
        `"merge"` is the greedy merging of Diakonikolas, Li and Voloshinov, which cuts only at
        dyadic ranks. `"refine"` can cut between any two observed values.
    max_pieces : int, optional
        Refine only. Return the best partition of at most this many pieces.
    n_pieces : int, optional
        Refine only. Return the best partition into exactly this many pieces.
    min_size : int or float, optional
        Refine only. The fewest rows in a piece; a number under 1 is a share of the rows, rounded
        down. By default it is one more than a piece's own coefficients and at least 3, but a piece
        of under 4 rows per coefficient needs strong evidence.
    penalty : float
        Refine only. Multiplies the penalty for a piece, so a higher one gives fewer pieces.
    stop : int, optional
        Merge only. Merging ends at this many candidates; by default, where Mallows' Cp is least.
    k : int, optional
        Merge only. The true number of pieces, from which the paper's theory sets `stop`.
    sigma : float, optional
        The noise level that the search assumes; by default it is estimated.
    weights : str or array, optional
        Precision weights, as in R's `lm`. For a binomial proportion, the trials. Rows of
        weight 0 are left out and counted.
    correlation : str or None
        How errors resemble their neighbours'. `"auto"` allows for what the data show, and gives the
        plain fit if they show nothing. `None` takes the errors as independent. `"field(lat, lon)"`
        fades with distance in those columns, `"field(time, by=storm)"` does so within each group,
        and `"group(site)"` is a random effect for each group. Terms add up, as in
        `"group(site) + field(lat, lon, day)"`. Beside a `cov_type`, a `loss` or `honest`, `"auto"`
        only guides the search.
    family : str or statsmodels family, optional
        `"gaussian"` (the default), `"binomial"`, `"poisson"`, `"negativebinomial"`,
        `"quasipoisson"` or `"gamma"` (log link), or a statsmodels family with any of its links.
    loss : {None, "huber"}
        Resist outliers in the response, in the search and in the fit.
    continuous : bool
        Make the lines meet. It needs one coordinate that is also a term, and any other terms in
        `shared(...)`.
    flat : {None, "first", "last", "middle", "ends"}
        With `continuous=True`, give that piece the slope 0: a threshold, or a plateau. `"middle"`
        and `"ends"` have two bends, with the slope 0 between them or outside them.
    cuts : dict, optional
        Fit this grid, with no search: `{"t": [37], "lat": [40]}`. A row at a cut lies above it, and
        a level that is named begins a piece. The pieces are one regression, with one noise level.
        With `continuous=True` these are the knots.
    regimes : bool
        Let pieces that cannot be told apart share one fit, whether they are neighbours or not.
    cov_type : {None, "nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"}
        The kind of standard errors. By default they are classical, but allow for uneven variance,
        for coefficients that vary by unit and for the search, each where the data show the need.
        `"nonrobust"` gives the table of R's `lm`, `glm` or `gls`.
    cov_kwds : dict, optional
        For `"cluster"`, `{"groups": column or array}`, or a list of two for two-way clusters. For
        `"HAC"`, `{"maxlags": int}`, which counts rows. On a panel add `"time": column` for
        Driscoll-Kraay, and also `"groups": column` for Newey-West within units.
    honest : bool
        Choose the partition on a random half of the rows, and estimate on the other half.
    missing : {"drop", "raise"}
        What to do about rows with a missing value. Dropped rows are counted in the summary.
    seed : int
        Seeds the honest split, the structure test, and the sample that a large search begins on.
    n_jobs : int, optional
        The number of threads; all cores by default, all but one for -2. It never changes
        the result.
    progress : bool, optional
        Show a progress line. By default it appears on a long fit in a terminal or notebook.

    Returns
    -------
    Results

    Raises
    ------
    SegregError
        For bad input, with the cause and the remedy.

    Examples
    --------
    >>> import segreg
    >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
    >>> result.params["Intercept"].round(2).tolist()
    [1097.75, 849.97]
    """
    variables = caller_variables()
    formula, correlation = spell_out(formula, correlation, data)
    parts = split_formula(formula)
    covariance, groups, time = check_covariance(cov_type, cov_kwds)
    structure = None if correlation is None else parse_correlation(correlation)
    if is_xarray(data):
        names = named_in(data, formula)
        names += [name for term in (structure.terms if structure else ()) for name in term.names]
        names += [name for name in (weights, *groups, time) if isinstance(name, str)]
        data, grid = to_frame(data, names)
        weights, time = on_rows(weights, grid), on_rows(time, grid)
        groups = tuple(on_rows(way, grid) for way in groups)
    options = Options(
        search=check_search(method, max_pieces, min_size, penalty, stop, k, sigma, n_pieces, seed),
        correlation=structure,
        family=parse_family(family),
        loss=one_of("loss", loss, LOSSES),
        continuous=one_of("continuous", continuous, (False, True)),
        flat=one_of("flat", flat, FLAT),
        cuts=check_cuts(cuts),
        regimes=one_of("regimes", regimes, (False, True)),
        covariance=covariance,
        honest=one_of("honest", honest, (False, True)),
        missing=one_of("missing", missing, ("drop", "raise")),
        weights=weights,
        groups=groups,
        time=time,
    )
    text, options = call_text(formula, options), without_idle_auto(options)
    check_mix(options, parts, is_dask(data))
    options = with_bends_of_shape(options)
    with (
        progress_line(one_of("progress", progress, (None, False, True))) as report,
        Workers(count_threads(n_jobs), report) as workers,
    ):
        source = _source_for(data)(formula, data, options, variables, workers)
        return Results(*pipeline.run(text, source, options, workers))


def _source_for(data: Any) -> Callable[..., pipeline.Source]:
    if not is_dask(data):
        return MemorySource
    from segreg.distributed.source import DaskSource  # Dask is optional.

    return DaskSource


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Results:
    """Open a model that `Results.save` wrote.

    It predicts and prints as the saved one did. What needs the training rows raises an error
    that says so.

    Parameters
    ----------
    path : str or path
    trust : bool
        A formula is code. By default it may only do arithmetic and call the usual transforms.
        With `trust=True` anything in it runs, and your own functions are looked up by name
        where you call `load`.

    Returns
    -------
    Results

    Examples
    --------
    >>> import segreg, tempfile
    >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/nile.json")
    ...     loaded = segreg.load(f"{folder}/nile.json")
    >>> loaded.predict({"year": [1880, 1950]}).round(2).tolist()
    [1097.75, 849.97]
    """
    variables = caller_variables() if one_of("trust", trust, (False, True)) else None
    saved = storage.read(path, variables)
    return Results(saved.model, None, saved)
