"""The object that users hold."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from segreg import storage
from segreg.core import undocumented
from segreg.core.workers import Workers, progress_line
from segreg.errors import SegregError
from segreg.formula.syntax import with_intercept
from segreg.inference import bound, comparison, shrinkage
from segreg.inference.comparison import percent_changes, wald_test
from segreg.inference.cut_intervals import cuts_with_intervals, intervals_of, knot_errors
from segreg.inference.diagnostics import Checks, check_residuals
from segreg.inference.jumps import jumps_at
from segreg.inference.model import Model
from segreg.inference.path import best_of_each_count, stability
from segreg.inference.prediction import Request, augment_new, beside, locate_new, predict_new
from segreg.inference.residuals import Training
from segreg.inference.structure import (
    StructureTest,
    correlated_structure_test,
    working_structure_test,
)
from segreg.model.estimates import Estimates, check_share
from segreg.model.sandwich import across_pieces
from segreg.options import amount, count_threads, one_of, whole
from segreg.pieces import Piece
from segreg.report import correlations, tables
from segreg.report.geography import to_geodataframe, to_geojson
from segreg.report.numbers import count
from segreg.report.sheet import make_sheet
from segreg.report.summary import Diagnostics, Summary, make_diagnostics
from segreg.report.tables import MakeTables


class Fitted(MakeTables):
    """The attributes of `Results`. They hand the work on, and remember what was costly."""

    _model: Model
    _training: Training | None
    _saved: storage.Saved | None
    _latest: dict[str, Any]

    def __init__(
        self, model: Model, training: Training | None, saved: storage.Saved | None = None
    ) -> None:
        vars(self).update(_model=model, _training=training, _saved=saved, _latest={})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are immutable; {name} cannot be changed.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._training, self._saved)

    def __repr__(self) -> str:
        size = f"{count(self.n_pieces, 'piece')}, {count(self.nobs, 'row')}"
        return f"<segreg.Results: {self._model.encoder.formula}; {size}>"

    def _rows(self, what: str) -> Training:
        if self._training is None:
            raise SegregError(
                f"{what} needs the training rows, which a saved model does not hold. "
                "Fit again, or pass the data to predict() or locate()."
            )
        return self._training

    @cached_property
    def _pieces(self) -> tuple[Piece, ...]:
        return tuple(Piece(self._model, k, self._rows) for k in range(self.n_pieces))

    @cached_property
    def _checks(self) -> Checks:
        if self._saved is not None:
            return self._saved.checks
        return check_residuals(self._rows("summary()"))

    @cached_property
    def _shrunk(self) -> shrinkage.Shrunk:
        return shrinkage.shrink(self._model) if self._saved is None else self._saved.shrunk

    @cached_property
    def _across(self) -> Estimates:
        """The fits, with the covariance between pieces that have clusters in common."""
        fits = self._model.estimates
        if not self._model.lacks_joint:
            return fits
        comparison.check_width(fits.estimable.size, "A covariance across clusters")
        rows = self._rows("A covariance across the clusters of so many pieces").residuals
        if len(rows.design) < self.nobs:
            raise SegregError(
                f"A Dask fit of {fits.estimable.size:,} coefficients keeps no covariance across "
                "pieces that share clusters. Use bse, or fit fewer pieces."
            )
        return replace(fits, joint=across_pieces(fits, rows.working_fit, self._model.covariance))

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        encoder = self._model.encoder
        return with_intercept(encoder.formula, False) if encoder.through_origin else encoder.formula

    @property
    def n_pieces(self) -> int:
        """The number of pieces. They are numbered from 0, in the order of their lower corners."""
        return self._model.partition.n_pieces

    @property
    def regimes(self) -> pd.Series:
        """Each piece's regime. Without `regimes=True`, each piece is its own."""
        regimes = self._model.partition.regimes
        return pd.Series(regimes, name="regime", dtype="int64", copy=True).rename_axis("piece")

    @property
    def n_regimes(self) -> int:
        """The number of regimes. They are numbered from 0, in the order of their first pieces."""
        return self._model.partition.n_regimes

    @property
    def nobs(self) -> int:
        """The number of rows behind the coefficients."""
        return self._model.nobs

    @property
    def pieces(self) -> tuple[Piece, ...]:
        """Each piece's `rule`, `bounds`, `nobs` and statsmodels results `ols` and `result`."""
        return self._pieces

    @property
    def rectangles(self) -> pd.DataFrame:
        """By piece: `<coord>_lower` and `<coord>_upper`, or a categorical's levels; and `nobs`."""
        table = self._model.rules.table().assign(nobs=self._model.sizes.copy())
        if self._model.has_regimes:
            return beside(table, {"regime": self.regimes})
        return table

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, piece by term; NaN where aliased. Shared ones repeat in every piece."""
        return tables.by_term(self._model, self._model.fits.params)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, piece by term."""
        if undocumented.is_asked_by_maketables():
            raise AttributeError("bse")
        return tables.by_term(self._model, self._model.fits.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The t or z statistics, piece by term."""
        return tables.by_term(self._model, self._model.fits.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """The two-sided p-values, piece by term."""
        return tables.by_term(self._model, self._model.fits.pvalues)

    @property
    def shrunk_params(self) -> pd.DataFrame:
        """The coefficients behind `predict(shrink=True)`, piece by term."""
        return tables.shrunk(self._model, self._shrunk.coefficients)

    @property
    def correlation(self) -> correlations.Correlation | None:
        """The errors' `shares`, `ranges` and `nugget`; None if they were taken as independent."""
        return correlations.correlation_of(self._model)

    @property
    def labels(self) -> pd.Series:
        """The piece of each row used."""
        return self._rows("labels").series("piece")

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted value of each row used: its piece's alone, without any field."""
        return self._rows("fittedvalues").series("fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less the fitted value, for each row used."""
        return self._rows("resid").series("resid")

    @property
    def df_resid(self) -> int:
        """The rows, less the coefficients, any absorbed effects and the cuts that were found."""
        return self._model.df_resid

    @property
    def sigma(self) -> float:
        """The residual standard error, `sqrt(RSS / df_resid)`; with a field, it includes that.

        In a family it is the root of the dispersion, and under Huber's loss a robust scale.
        """
        return self._model.sigma

    @property
    def deviance(self) -> float:
        """The misfit that was minimised: the RSS, a family's deviance, or Huber's loss."""
        return self._model.statistics.deviance

    @property
    def rsquared(self) -> float:
        """R-squared; about zero instead of the mean if the design spans no constant.

        In a family it is the share of the deviance explained, and under Huber's loss NaN. It
        leaves out any field, and can be negative if that holds much of the overall level.
        """
        return self._model.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the coefficients and cuts."""
        return self._model.rsquared_adj

    @property
    def llf(self) -> float:
        """The log-likelihood, with one noise level for all pieces; NaN if the model has none."""
        return self._model.statistics.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. Cuts count as parameters; as in statsmodels, sigma does not."""
        return self._model.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the parameters of `aic`."""
        return self._model.bic


MOST_SAVED = 300  # Coefficients, up to which their covariance across clusters is saved.


class Results(Fitted):
    """A segmented regression, from `segreg.fit` or `segreg.load`; do not construct it yourself.

    It is immutable, and every table that it returns is a copy. With `honest=True`, all that
    concerns rows concerns the estimating half. After a fit on a Dask frame, whatever has a
    value for each row is lazy.

    Examples
    --------
    >>> import segreg
    >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
    >>> result.rectangles["nobs"].tolist()
    [28, 72]
    """

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `lower` and `upper` limits of level `1 - alpha`, indexed by (piece, term).

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.conf_int(0.1).round().to_numpy().tolist()
        [[1054.0, 1141.0], [825.0, 874.0]]
        """
        lower, upper = self._model.fits.interval(alpha)
        return tables.long_form(self._model, lower=lower, upper=upper)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, indexed by (piece, term) on both sides.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.cov_params().round().to_numpy().tolist()
        [[651.0, 0.0], [0.0, 216.0]]
        """
        index = tables.long_form(self._model).index
        covariance = comparison.covariance_of(self._across, self._model.partition.regimes)
        return pd.DataFrame(covariance, index, index)

    def compare(self, term: str) -> pd.DataFrame:
        """Test whether a coefficient differs between each two pieces.

        The columns are `piece_a, piece_b, estimate, std_error, statistic, p_value`. The estimate is
        a's less b's. The p-values allow for the number of pairs, and for all the cuts that the
        search could have made in place of these. With `regimes=True` the pairs are
        `regime_a` and `regime_b`, and each one's first piece stands for it.

        Examples
        --------
        >>> import segreg
        >>> nile = segreg.datasets.load_nile()
        >>> result = segreg.fit("flow ~ 1 | seg(year)", nile)
        >>> bool(result.compare("Intercept")["p_value"][0] < 0.001)
        True
        """
        found = comparison.differences(
            self._model, self._across, self._model.encoder.column_of(term)
        )
        return pd.DataFrame(found)

    def percent_change(self, per: float = 1, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the change in percent over `per` units of the only coordinate (days for dates).

        The columns are `estimate, lower, upper`. There is a row for each piece, and one for their
        `"average"`, in which each counts by its length. It needs a log link, or a response in
        `np.log`.

        Examples
        --------
        >>> import segreg
        >>> nile = segreg.datasets.load_nile()
        >>> result = segreg.fit("np.log(flow) ~ year | seg(year)", nile, max_pieces=1)
        >>> result.percent_change(per=10).round(1).loc["average"].tolist()
        [-2.7, -3.8, -1.6]
        """
        changes = percent_changes(self._model, self._across, amount("per", per, zero=False), alpha)
        index = pd.Index([*range(self.n_pieces), "average"], name="piece")
        return pd.DataFrame(changes, index, ["estimate", "lower", "upper"])

    def fixef(self) -> dict[str, pd.Series]:
        """Return the absorbed effects: for each factor, a Series by level.

        The first factor's hold the overall level, and each later factor's begin at 0.

        Examples
        --------
        >>> import segreg
        >>> rows = {"unit": list("aabb"), "t": [1, 2, 1, 2], "y": [1.0, 3.0, 6.0, 8.0]}
        >>> segreg.fit("y ~ 1 + absorb(unit) | seg(t)", rows).fixef()["unit"].round(6).to_dict()
        {'a': 2.0, 'b': 7.0}
        """
        return tables.fixed_effects(self._model)

    def path(self, max_pieces: int = 10) -> pd.DataFrame:
        """Return `deviance`, `aic` and `bic` of the best partition of each count, by `n_pieces`.

        A count for which there is no partition is left out. With `honest=True` it uses the half
        that chose the cuts.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> int(result.path(5)["bic"].idxmin())
        2
        """
        training, most = self._searched("path()"), whole("max_pieces", max_pieces) or 10
        with progress_line(None) as report, Workers(count_threads(None), report) as workers:
            self._latest["path"] = best_of_each_count(self._model, training, most, workers)
        return self._latest["path"].copy()

    def stability(
        self,
        draws: int = 50,
        *,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit on subsamples, and return by piece `jaccard`: its mean overlap with its best match.

        Each subsample has 63% of the rows, drawn by cluster, unit or block where rows are
        dependent. `seed` is by default the fit's; `n_jobs` and `progress` are as in `fit`.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> bool(result.stability(10)["jaccard"].min() > 0.8)
        True
        """
        training, draws = self._searched("stability()"), whole("draws", draws) or 50
        seed = self._model.options.search.seed if seed is None else whole("seed", seed, 0) or 0
        threads, shown = count_threads(n_jobs), one_of("progress", progress, (None, False, True))
        with progress_line(shown) as report, Workers(threads, report) as workers:
            found = stability(self._model, training, draws, seed, threads, workers)
        self._latest["stability"] = found
        return pd.DataFrame({"jaccard": found.jaccard}, copy=True).rename_axis("piece")

    def _searched(self, what: str) -> Training:
        if self._model.options.given:
            raise SegregError(
                f"{what} is about a search, and these cuts were given. Leave out cuts=."
            )
        return self._rows(what)

    def mse_bound(self, *, delta: float = 0.05) -> bound.Bound:
        """Return the paper's bound on the error against the true function: a rate, no guarantee.

        Under a correlation it is that of the whitened fit.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> bound = result.mse_bound()
        >>> bound.minimax < bound.value
        True
        """
        if not self._model.options.minimises_squares:
            warnings.warn(
                "The bound is for least squares, so it does not hold for this model.", stacklevel=2
            )
        return bound.mse_bound(self._model, delta)

    def summary(self, *, max_pieces: int | None = None, all_terms: bool = False) -> Summary:
        """Return an R-style summary of the `max_pieces` largest pieces.

        By default it shows all of up to 25 pieces, and the 10 largest of more. A shared spline,
        or a factor with over ten dummies, has one line unless `all_terms` is true.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> "Piece 0: year < 1898.5" in str(result.summary())
        True
        """
        most, every = (
            whole("max_pieces", max_pieces, 0),
            one_of("all_terms", all_terms, (False, True)),
        )
        return Summary(make_sheet(self._model, self._checks, most, every))

    def tidy(
        self, conf_int: bool = False, alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return `piece, term, estimate, std_error, statistic, p_value`, as broom does.

        `conf_int` adds `conf_low` and `conf_high`, of level `1 - alpha`. Shared terms come last,
        once, with no piece. `exponentiate` turns the estimates and their limits into ratios, and
        leaves the standard errors as they are. With `regimes=True` there is a column `regime`.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.tidy()[["piece", "term", "estimate"]].round()
           piece       term  estimate
        0      0  Intercept    1098.0
        1      1  Intercept     850.0
        """
        level = alpha if one_of("conf_int", conf_int, (False, True)) else None
        return tables.tidy(self._model, level, one_of("exponentiate", exponentiate, (False, True)))

    def glance(self) -> pd.DataFrame:
        """Return the fit statistics and the number of rows dropped, in one line.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.glance()["r_squared"].round(2).tolist()
        [0.44]
        """
        return tables.glance(self._model)

    def augment(self, new: Any = None) -> pd.DataFrame:
        """Return the columns used, with `piece, fitted, resid, leverage, std_resid, cooks_d`.

        Given `new` rows, return them with `piece`, `fitted` (the piece's prediction, without any
        field) and `guarded`, which is true where the guard of `predict` changed that.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.augment({"year": [1971]}).round()
           year  piece  fitted  guarded
        0  1971      1   850.0    False
        """
        if new is None:
            return self._rows("augment()").augment()
        return augment_new(new, self._model)

    def locate(self, new: Any) -> pd.Series:
        """Return the piece of each row of `new`, or NaN where a coordinate is missing.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.locate({"year": [1880, 1950]}).tolist()
        [0, 1]
        """
        return locate_new(new, self._model)

    def predict(
        self,
        new: Any = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        guard: bool = True,
        shrink: bool = False,
        field: bool = True,
        scale: str = "response",
    ) -> pd.Series | pd.DataFrame:
        """Predict the response.

        Parameters
        ----------
        new : DataFrame, Arrow table, xarray Dataset or dict of arrays, optional
            By default, the training rows. For a Dataset, the result is a DataArray on its grid;
            with an interval, a Dataset.
        interval : {None, "confidence", "prediction"}
            Add limits for the mean, or for a new row of weight 1 at the piece's own noise level.
        alpha : float
            The intervals have level `1 - alpha`.
        guard : bool
            Where a row's leverage h in its piece is above 1, give the piece the weight 1 / h^2
            and the rest to the one-piece slopes, drawn through the piece's mean. A trend
            past the end of a date, or of the only coordinate, is not guarded.
        shrink : bool
            Use `shrunk_params`.
        field : bool
            Under a correlation, add the error that nearby training rows lead one to expect
            (kriging). `new` then needs the columns that `correlation=` names. Without the
            dates that "auto" took from the frame, it is predicted without their terms.
        scale : {"response", "link"}
            With `family=`, the mean or the linear predictor.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the index of `new`, NaN where an input is missing. With an interval, the columns
            are `fit`, `lower` and `upper`.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.predict({"year": [1971]}, interval="prediction").round()
             fit  lower   upper
        0  850.0  599.0  1100.0
        """
        fitted_field = self._model.field
        request = Request(
            one_of("interval", interval, (None, "confidence", "prediction")),
            check_share(alpha, "alpha"),
            one_of("guard", guard, (True, False)),
            self._shrunk if one_of("shrink", shrink, (True, False)) else None,
            one_of("field", field, (True, False))
            and bool(fitted_field and fitted_field.has_places),
            one_of("scale", scale, ("response", "link")) == "link",
        )
        if request.link and interval == "prediction" and self._model.loss.has_link:
            raise SegregError(
                'A new response has no value on that scale. Use interval="confidence".'
            )
        if new is None:
            return self._rows("predict() without new data").predict(request)
        return predict_new(new, self._model, request)

    def diagnostics(self) -> Diagnostics:
        """Return residual tests, overall and by piece, and each row's influence.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> int(result.diagnostics().influence["student_resid"].abs().idxmax())
        42
        """
        return make_diagnostics(self._rows("diagnostics()").residuals)

    def cuts(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return each cut with an interval for its position, the other cuts being fixed.

        The columns are `coordinate, position, lower, upper, pieces_below, pieces_above`. With
        `continuous=True` the intervals are by profile, and `std_error` is added (days for dates).
        With one coordinate, `jump` is the fit just above the cut less that just below, with the
        other terms at their means, and `jump_std_error` is its error. In a family both are on the
        scale of the link.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.cuts()[["position", "lower", "upper"]].to_numpy().tolist()
        [[1898.5, 1896.0, 1900.0]]
        """
        training, model = self._rows("cuts()"), self._model
        if training.residuals.is_sample and not model.options.given:
            warnings.warn(
                f"The intervals come from a sample of {len(training.searched):,} rows, so they "
                "are wider than all rows would give. The positions come from all rows.",
                stacklevel=2,
            )
        cuts, intervals = cuts_with_intervals(model, training, alpha)
        table = tables.cuts(model, cuts, intervals)
        if model.partition.axes == 1:
            usual = intervals if alpha == 0.05 else cuts_with_intervals(model, training, 0.05)[1]
            table[["jump", "jump_std_error"]] = jumps_at(model, training, cuts, usual)
        if model.continuous:
            table["std_error"] = knot_errors(model) / model.encoder.coordinates[0].unit
        return table

    def structure_test(self) -> StructureTest:
        """Test one piece against several, allowing for the search, uneven noise and any field.

        With `cuts=` it is Wald's test that those pieces are alike, under the fit's `cov_type`.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.structure_test().pvalue < 0.01
        True
        """
        if self._model.is_unsearched:
            return wald_test(self._model)
        model, training = self._model, self._rows("structure_test()")
        if model.chosen_under:
            return correlated_structure_test(model, training)
        return working_structure_test(model, training.whole)

    def plot(
        self,
        kind: str | None = None,
        *,
        ax: Any = None,
        figsize: tuple[float, float] | None = None,
        term: str | None = None,
        coords: Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> Any:
        """Draw the model with matplotlib.

        Parameters
        ----------
        kind : {"partition", "coef", "forest", "residuals", "field", "path", "stability"}, optional
            The data and the pieces; one coefficient across them; coefficients with their
            intervals; R's four residual panels; with `correlation=`, the kriged field; or the
            latest result of `path()` or `stability()`, which is computed if there is none.
            By default it is a line for each group in `y ~ t | seg(t, group)`, `"coef"` if just
            one term varies and that is not a coordinate, and otherwise `"partition"`.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw. A map is drawn over whatever the axes hold.
        figsize : pair of float, optional
            The size of a new figure, in inches.
        term : str, optional
            For `"coef"`, by default the first term after the intercept; for `"forest"`, all.
            For `"field"`, a term of `correlation=` as it is written; by default each has a panel.
        coords : pair of str, optional
            A map's horizontal and vertical coordinates.
        at : dict, optional
            Values at which to slice other coordinates. By default the one with the most cuts gets
            a panel for each range between its cuts; pieces that differ only in the rest overlap.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The axes of a single panel, or the figure of several.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> result.plot(figsize=(8, 3)).get_xlabel()
        'year'
        """
        from segreg.report import plots  # matplotlib is slow to import.

        training = self._rows("A residual plot") if kind == "residuals" else self._training
        rows = None if training is None else training.residuals
        return plots.plot(
            self._model, rows, plots.Wanted(kind, ax, figsize, term, coords, at), self._costly
        )

    def _costly(self, name: str) -> Any:
        if name == "cuts" and name not in self._latest:
            self._latest[name] = intervals_of(self._model, self._rows(name), 0.05)
        if name not in self._latest:
            getattr(self, name)()
        return self._latest[name]

    def to_geodataframe(
        self, *, x: str | None = None, y: str | None = None, crs: Any = None
    ) -> Any:
        """Return the pieces as a GeoDataFrame with `rule`, `nobs` and the coefficients.

        Rectangles are clipped to the data's extent, and are in the data's own CRS. If the
        coordinates are neither a geometry's nor named as longitude and latitude, name them `x` and
        `y`, and give their `crs`. If theirs is known, `crs` is the one to convert to. This needs
        the `geo` extra.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("medv ~ rm | seg(lat, lon)", segreg.datasets.load_boston())
        >>> result.to_geodataframe().crs.to_epsg()
        4326
        """
        return to_geodataframe(self._model, x, y, crs)

    def to_geojson(self, *, lon: str | None = None, lat: str | None = None) -> dict[str, Any]:
        """Return the pieces as a GeoJSON FeatureCollection in WGS 84, ready for `json.dump`.

        Rectangles are clipped to the data's extent, and coefficients are properties. Name the
        coordinates `lon` and `lat` if their own names do not tell which is which.

        Examples
        --------
        >>> import segreg
        >>> result = segreg.fit("medv ~ rm | seg(lat, lon)", segreg.datasets.load_boston())
        >>> len(result.to_geojson()["features"]) == result.n_pieces
        True
        """
        return to_geojson(self._model, lon, lat)

    def save(self, path: str | os.PathLike[str], *, data: bool | None = None) -> None:
        """Write the model to a JSON file for `segreg.load`.

        Parameters
        ----------
        path : str or path
        data : bool, optional
            A field predicts from its training rows, so a model that has one needs this choice.
            True writes those rows. False leaves them out, and the loaded model predicts as with
            `field=False`. Other models hold no rows.

        Examples
        --------
        >>> import segreg, tempfile
        >>> result = segreg.fit("flow ~ 1 | seg(year)", segreg.datasets.load_nile())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/nile.json")
        ...     segreg.load(f"{folder}/nile.json").n_pieces
        2
        """
        model = self._model
        if one_of("data", data, (None, False, True)) is False:
            model = storage.without_rows(model)
        elif data is None and model.field and model.field.holds_rows:
            raise SegregError(
                "This model predicts from its training rows, which the file would then hold. Pass "
                "data=True to write them, or data=False to save the pieces without them."
            )
        if model.lacks_joint and self._training and model.fits.estimable.size <= MOST_SAVED:
            model = replace(model, fits=self._across)
        storage.write(storage.Saved(model, self._checks, self._shrunk), path)
