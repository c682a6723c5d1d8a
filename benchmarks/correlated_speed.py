"""Time and memory of the default on six pieces in a field, beside GPBoost."""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import fields
import peers
from common import arguments, seconds, show

import segreg

FORMULA = "y ~ x1 + x2 | seg(s1, s2)"


def draw(n):
    return fields.spatial(0, n)[0]


def measure(data):
    segreg.fit(FORMULA, data[:1000])  # Loads the kernels.
    found = []
    taken = seconds(lambda: found.append(segreg.fit(FORMULA, data)), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"Pieces": found[0].n_pieces, "Seconds": taken, "Peak of the process (GB)": peak}


if __name__ == "__main__":
    options, lines = arguments(__doc__, peers=True), []
    for n in (10_000, 100_000, 1_000_000):
        # A process each, so that one's memory is not counted in the next.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            data = pool.submit(draw, n).result()
            lines.append({"Rows": f"{n:,}"} | pool.submit(measure, data).result())
        if n == 100_000 and not options.no_peers:
            theirs = seconds(partial(peers.gpboost, FORMULA, data, data[:1]), 1)
            lines[-1] |= {"GPBoost (s)": theirs, "Ratio": lines[-1]["Seconds"] / theirs}
    show(lines)
