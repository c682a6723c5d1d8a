"""Lines that meet: false bends, coverage, and the optimum beside pwlf's."""

import time

import numpy as np
from common import run_parts, seconds, share

from tests.helpers import fit_plain
from tests.simulated import bent

FORMULA = "y ~ x | seg(x)"


def one_line(seeds):
    for n in (30, 200, 2000):
        line = {"One line stays one": f"{n:,} rows"}
        for name in ("Gaussian", "t(3)", "Tripling smoothly"):
            right = []
            for seed in seeds:
                data, rng = bent(seed, n, (), (1.0,), 1.0), np.random.default_rng(seed)
                noises = {
                    "t(3)": rng.standard_t(3, n),
                    "Tripling smoothly": rng.standard_normal(n) * (1 + 2 * data["x"]),
                }
                data["y"] = data["mean"] + noises.get(name, data["y"] - data["mean"])
                right.append(fit_plain(FORMULA, data, continuous=True).n_pieces == 1)
            line[name] = share(right)
        yield line


def coverage(seeds):
    for n, knots, slopes in ((60, (0.4,), (1.0, -1.0)), (200, (0.3, 0.65), (1.0, -2.0, 1.5))):
        bends, within = [], []
        for seed in seeds:
            result = fit_plain(FORMULA, bent(seed, n, knots, slopes), continuous=True)
            bends.append(result.n_pieces == len(slopes))
            if bends[-1]:
                cuts, limits = result.cuts(), result.conf_int().xs("x", level="term")
                within.append(
                    [
                        np.mean((f["lower"] <= true) & (true <= f["upper"]))
                        for f, true in ((cuts, list(knots)), (limits, list(slopes)))
                    ]
                )
        of_bends, of_slopes = np.transpose(within)
        yield {
            "Truth": f"{len(slopes)} lines, {n} rows",
            "The true count": share(bends),
            "Bends covered": share(of_bends),
            "Slopes covered": share(of_slopes),
        }


def problem(seed):
    rng = np.random.default_rng([seed, 2])
    count = seed % 4 + 1
    knots, slopes = np.sort(rng.uniform(0.05, 0.95, count)), rng.normal(0, 2, count + 1)
    return bent(seed, rng.integers(30, 300), knots, slopes, rng.choice([0.02, 0.1, 0.3])), count + 1


def against_pwlf(seeds):
    import pwlf

    ratios, times = [], []
    for seed in seeds:
        (data, pieces), start = problem(seed), time.perf_counter()
        ours, middle = (
            fit_plain(FORMULA, data, continuous=True, n_pieces=pieces, min_size=1).deviance,
            time.perf_counter(),
        )
        peer = pwlf.PiecewiseLinFit(data["x"], data["y"], seed=seed)
        peer.fit(pieces)
        times.append([middle - start, time.perf_counter() - middle])
        ratios.append(ours / peer.ssr)
    ratios = np.array(ratios)
    counts = {
        "RSS above pwlf's": (ratios > 1 + 1e-7).sum(),
        "Below by over 0.1%": (ratios < 0.999).sum(),
    }
    yield (
        {"Problems": len(ratios)} | counts | {"Time over pwlf's": np.divide(*np.sum(times, axis=0))}
    )


def speed(_):
    data = bent(0, 100_000, (0.2, 0.4, 0.6, 0.8), (1.0, -2.0, 1.5, 0.0, 2.0), 0.3)
    result = fit_plain(FORMULA, data, continuous=True)
    spent = seconds(lambda: fit_plain(FORMULA, data, continuous=True))
    yield {"Rows": "100,000", "Pieces (true: 5)": result.n_pieces, "Seconds": spent}


if __name__ == "__main__":
    run_parts(__doc__, [one_line, coverage, against_pwlf, speed], runs=200)
