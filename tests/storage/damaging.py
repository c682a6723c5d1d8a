"""Damage every kind of number and list in some files: `python -m tests.storage.damaging FOLDER`.

Each must be refused at `load` or give a model that works, within a cap on memory.
"""

import json
import resource
import sys
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import pandas as pd

import segreg
from segreg.storage.files import checksum

HERE = Path(__file__).parent
NAMES = ("3", "4", "4_family", "5", "5_family", "6", "6_trend", "7", "7_no_rows", "7_guided")
SPARE_MEMORY = 1 << 29
NUMBERS = (0, -1, 10**9, 1e300)


def places(holder, path=()):
    """Yield the holder, key and path of each number and list; of a long list, the two ends."""
    keys = list(holder) if isinstance(holder, dict) else range(len(holder))
    for key in keys if isinstance(holder, dict) or len(keys) < 4 else (0, len(keys) - 1):
        value = holder[key]
        if isinstance(value, list) or type(value) in (int, float):
            yield holder, key, (*path, key)
        if isinstance(value, list | dict):
            yield from places(value, (*path, key))


def use(model, new):
    for call in (
        lambda: model.predict(new, interval="prediction", shrink=True),
        lambda: model.predict(new, interval="confidence", field=False),
        lambda: (model.summary().as_html(), model.glance(), model.cov_params(), model.correlation),
        model.percent_change,
    ):
        with suppress(segreg.SegregError):
            call()


def main(folder, step=1, names=NAMES):
    path, outcomes = Path(folder) / "model.json", {"refused": 0, "used": 0, "faults": 0}
    news = {name: pd.read_csv(HERE / f"version_{name}_predictions.csv") for name in names}
    for name, new in news.items():
        new["time"] = pd.to_datetime(new["time"], utc=True)
        use(segreg.load(HERE / f"version_{name}.json"), new)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_MEMORY, -1))
    for name, new in news.items():
        document = json.loads((HERE / f"version_{name}.json").read_text())
        damages = [
            (holder, key, where, value)
            for holder, key, where in places(document["model"])
            for value in (
                ([], holder[key][1:], holder[key] * 3) if isinstance(holder[key], list) else NUMBERS
            )
        ]
        for holder, key, where, value in damages[::step]:
            original, holder[key] = holder[key], value
            path.write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
            holder[key] = original
            try:
                use(segreg.load(path), new)
                outcomes["used"] += 1
            except segreg.SegregError:
                outcomes["refused"] += 1
            except Exception:
                outcomes["faults"] += 1
                print(name, where, str(value)[:20], traceback.format_exc(-1), file=sys.stderr)
    print(json.dumps(outcomes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], *map(int, sys.argv[2:]))
