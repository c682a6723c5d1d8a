"""What each heuristic of the models beyond least squares is worth: the same fits without it."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

from common import arguments, show

from tests.heuristics import HEURISTICS, error_of, is_clearly_lower


@cache
def timed(design, seed, without=None):
    start = time.process_time()
    return error_of(design, seed, without), time.process_time() - start


def measure(name, seeds):
    helps, hurts, times = {}, {}, [0.0, 0.0]
    designs = HEURISTICS[name][2]
    for label, design in designs.items():
        error_of(design, seeds[0])  # Compiles.
        for seed in seeds:
            (own, own_time), (other, other_time) = timed(design, seed), timed(design, seed, name)
            times = [times[0] + own_time, times[1] + other_time]
            if is_clearly_lower(own, other, label):
                helps.setdefault(label, []).append(seed)
            elif is_clearly_lower(other, own, label):
                hurts.setdefault(label, []).append(seed)
    return {
        "Heuristic": name,
        "Fits": len(designs) * len(seeds),
        "Helps": sum(map(len, helps.values())),
        "Hurts": sum(map(len, hurts.values())),
        "Time with it / without": times[0] / times[1],
        "First seeds that it helps": "; ".join(f"{k}: {v[:3]}" for k, v in helps.items()),
    }


if __name__ == "__main__":
    options = arguments(__doc__, runs=20, parts=list(HEURISTICS))
    with ProcessPoolExecutor() as pool:
        show(list(pool.map(partial(measure, seeds=options.seeds), options.only)))
