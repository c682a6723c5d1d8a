"""Sums of terms, and families with a field: placebos, intervals, held-out error and time."""

import resource
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import arguments, read, seconds, share, show

import segreg
from tests.placebos import AREAS, OUTCOMES, STATIONS, areas, outcomes, stations

fit = partial(segreg.fit, n_jobs=1)
WIND, WIND_TERMS = (
    "v ~ 1 | seg(lat, lon, day)",
    "group(station) + group(day) + field(lat, lon, day)",
)
OHIO = "deaths ~ 1 + shared(C(year) * sex) + offset(np.log(pop)) | seg(x, y)"
# The formula, the data, the family, the twin's change and the true slope.
DESIGNS = {
    "40 stations by 100 days": (STATIONS, stations, None, 0.6, 1.0),
    "25 by 50, levels mostly smooth": (
        STATIONS,
        partial(stations, count=25, days=50, smooth=0.7),
        *(None, 0.6, 1.0),
    ),
    "40 by 100, 30% missing": (STATIONS, partial(stations, missing=0.3), None, 0.6, 1.0),
    "500 by 5": (STATIONS, partial(stations, count=500, days=5), None, 0.6, 1.0),
    "10 by 1,000": (STATIONS, partial(stations, count=10, days=1000), None, 0.6, 1.0),
    "Counts in 800 areas": (AREAS, areas, "poisson", 0.4, 0.3),
    "2,500 responses of 0 or 1": (OUTCOMES, outcomes, "binomial", -1.5, 1.0),
}
INDEPENDENT = {
    "25 stations by 50 days": (STATIONS, partial(stations, count=25, days=50, dependence=0), None),
    "Counts in 800 areas": (AREAS, partial(areas, sd=0), "poisson"),
    "2,500 responses of 0 or 1": (OUTCOMES, partial(outcomes, sd=0), "binomial"),
}


def placebo_and_twin(name, seed):
    formula, draw, family, change, slope = DESIGNS[name]
    placebo, twin = (fit(formula, draw(seed, size), family=family) for size in (0.0, change))
    limits = placebo.conf_int().xs("x", level="term")
    covered = ((limits["lower"] <= slope) & (slope <= limits["upper"])).mean()
    return placebo.n_pieces == 1, twin.n_pieces == 2, covered


def invented(pool, options):
    for name in DESIGNS:
        found = np.transpose(list(pool.map(partial(placebo_and_twin, name), options.seeds)))
        columns = "Placebo: one piece", "Twin: two pieces", "Slope covered"
        yield {"Design": name} | dict(zip(columns, map(share, found), strict=True))


def rows_covered(kind, seed):
    if kind.startswith("Counts"):
        formula, data, family = AREAS, areas(seed, n=1000), "poisson"
        held = data.index >= 800
    else:
        formula, data, family = STATIONS, stations(seed, count=30, days=50, smooth=0.5), None
        held = {"day": data["day"] % 8 == 7, "station": data["station"] >= 25}[kind.split()[-1]]
    limits = fit(formula, data[~held], family=family).predict(data[held], interval="prediction")
    return data["y"][held].between(limits["lower"], limits["upper"]).mean()


def new_rows(pool, options):
    for kind in ("A known station on a new day", "A new station", "Counts in new areas"):
        covered = list(pool.map(partial(rows_covered, kind), options.seeds))
        yield {"New rows": kind, "Covered": share(covered)}


def is_plain(name, seed):
    formula, draw, family = INDEPENDENT[name]
    return fit(formula, draw(seed), family=family).correlation is None


def independent(pool, options):
    for name in INDEPENDENT:
        found = list(pool.map(partial(is_plain, name), options.seeds))
        yield {"Independent errors": name, "The plain fit": share(found)}


def ohio_placebo(folder, options, seed):
    data = read(folder, "ohio_lung")
    null = smf.glm(
        "deaths ~ C(year) * sex", data, offset=np.log(data["pop"]), family=sm.families.Poisson()
    ).fit()
    rng, county = np.random.default_rng(seed), data["county"].factorize()[0]
    deaths = rng.poisson(null.fittedvalues * np.exp(rng.normal(0, 0.2255, 88)[county]))
    result = fit(OHIO, data.assign(deaths=deaths), **options)
    return result.n_pieces == 1, result.n_pieces > 1 and "spurious" not in str(result.summary())


def ohio(pool, options):
    for family, correlation in [("poisson", "auto"), ("poisson", None), ("quasipoisson", None)]:
        draw = partial(ohio_placebo, options.data, {"family": family, "correlation": correlation})
        one, silent = np.transpose(list(pool.map(draw, options.seeds)))
        name = f"{family}, correlation={correlation}"
        yield {"Ohio's placebo": name, "One piece": share(one), "Split silently": share(silent)}


def gpboost_predictions(train, test):
    import gpboost

    def parts(rows):
        return rows[["station", "day"]].astype(str), rows[["lat", "lon", "day"]].to_numpy(float)

    groups, points = parts(train)
    model = gpboost.GPModel(group_data=groups, gp_coords=points, cov_function="exponential_ard")
    model.fit(train["v"].to_numpy(), np.ones((len(train), 1)))
    groups, points = parts(test)
    ones = np.ones((len(test), 1))
    return model.predict(group_data_pred=groups, gp_coords_pred=points, X_pred=ones)["mu"]


def wind_errors(folder, column, peers, fold):
    data = read(folder, "irish_wind")
    held = data[column].factorize()[0] % 4 == fold
    train, test = data[~held], data[held]
    found = [fit(WIND, train, correlation=text).predict(test) for text in (WIND_TERMS, "auto")]
    found += [gpboost_predictions(train, test)] if peers else []
    return [np.mean((test["v"] - predicted) ** 2) for predicted in found]


def wind(pool, options):
    for column in ("day", "station"):
        folds = pool.map(partial(wind_errors, options.data, column, not options.no_peers), range(4))
        errors = (f"{error:.4f}" for error in np.mean(list(folds), axis=0))
        yield {"Left out": column} | dict(
            zip(("segreg", '"auto"', "GPBoost"), errors, strict=False)
        )


def gpboost_counts(data):
    import gpboost

    points = data[["lat", "lon"]].to_numpy()
    options = {"cov_function": "exponential", "gp_approx": "vecchia", "num_neighbors": 15}
    model = gpboost.GPModel(gp_coords=points, likelihood="poisson", **options)
    x = np.column_stack([np.ones(len(data)), data["x"]])
    model.fit(data["y"].to_numpy(), x, offset=np.log(data["pop"].to_numpy()))


def speed(_, options):
    timed = segreg.fit
    timed(STATIONS, stations(1, 0.6, 20, 20)), timed(AREAS, areas(1, 0.4), family="poisson")
    for count, days in [(40, 100), (40, 1000), (50, 365), (500, 365), (400, 10), (4000, 10)]:
        data = stations(0, 0.6, count, days)
        taken = seconds(partial(timed, STATIONS, data), 3 if len(data) < 20_000 else 1)
        ols = seconds(lambda data=data: smf.ols("y ~ x", data).fit())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        yield {
            "Data": f"{count:,} stations by {days:,} days",
            "Seconds": f"{taken:.1f}",
            "Peer": f"{taken / ols:.0f} times one OLS",
            "Peak GB so far": f"{peak:.1f}",
        }
    for n in (2000, 20_000):
        data = areas(0, n=n)
        taken = seconds(partial(timed, AREAS, data, family="poisson"), 3)
        line = {"Data": f"{n:,} counts", "Seconds": f"{taken:.1f}"}
        if not options.no_peers:
            line["Peer"] = f"{taken / seconds(partial(gpboost_counts, data), 1):.2f} of GPBoost's"
        yield line


if __name__ == "__main__":
    parts = {part.__name__: part for part in (invented, new_rows, independent, ohio, wind, speed)}
    options = arguments(__doc__, data=True, peers=True, runs=100, parts=parts)
    warnings.simplefilter("ignore")
    with ProcessPoolExecutor() as pool:
        for name in options.only:
            show(list(parts[name](pool, options)))
