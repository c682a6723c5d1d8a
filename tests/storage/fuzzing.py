"""Load files with random formulas: `python -m tests.storage.fuzzing FOLDER COUNT [SEED]`.

Each must be refused or predict, within the cap on memory, opening no file and changing no data.
"""

import json
import random
import resource
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import segreg
from segreg.formula.interpreter import CALLS, METHODS
from segreg.formula.syntax import parse_expression
from segreg.storage.files import checksum

SPARE_MEMORY = 1 << 30
COLUMNS = ["s", "s", "s", "k", "g", "day"]
VARIABLES = {
    "tall": {"value": {"array": [[1.5]] * 20_000}},
    "flat": {"value": [2] * 20_000},
    "words": {"value": {"array": ["w" * 9000] + ["w"] * 20_000}},
    "text": {"value": "t" * 900},
    "vast": {"value": 10**400},
}
ATOMS = [
    *COLUMNS * 2,
    *VARIABLES,
    *("0", "1", "2", "-1", "0.5", "999", "10 ** 9", "1e308", "None", "True", "float", "str", "Sum"),
    *("'a'", "'S999999999'", "'%999999999d'", "'2020'", "'dateutil//bait'", "[1, 2]", "[s, s]"),
]
OPERATORS = ["+", "-", "*", "/", "//", "%", "**", "&", "|", "^", "<<", "@", "<", "==", "and", "in"]


def draw(rng, depth):
    def arguments(signature, least):
        names = [*signature.kinds, "out", "dtype", "inplace"]
        given = [
            draw(rng, depth - 1) for _ in range(rng.choice([least, least, least + 1, least + 2]))
        ]
        if rng.random() < 0.25:
            given.append(f"{rng.choice(names)}={draw(rng, depth - 1)}")
        return ", ".join(given)

    match rng.randrange(6) if depth else 0:
        case 0:
            return rng.choice(ATOMS)
        case 1 | 2:
            return f"({draw(rng, depth - 1)} {rng.choice(OPERATORS)} {draw(rng, depth - 1)})"
        case 3:
            name, signature = rng.choice(list(METHODS.items()))
            return f"({draw(rng, depth - 1)}).{name}({arguments(signature, 0)})"
    name, signature = rng.choice(list(CALLS.items()))
    return f"{name}({arguments(signature, 1)})"


def main(folder, count, seed=0):
    at, path, rng = np.arange(2000), Path(folder) / "model.json", random.Random(seed)
    data = pd.DataFrame({"s": at / 2000, "k": at % 7, "g": np.where(at % 2, "a", "b")})
    data = data.assign(day=pd.date_range("2020", periods=2000), y=np.sin(at))
    segreg.fit("y ~ s + k + g + day | seg(I(s))", data, max_pieces=1, correlation=None).save(path)
    segreg.load(path).predict(data)
    document, before, opened = json.loads(path.read_text()), data.copy(), []
    sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_MEMORY, -1))
    outcomes = {"refused": 0, "predicted": 0}
    for _ in range(count):
        code, model = f"I(s + 0 * ({draw(rng, rng.randrange(1, 4))} == 1))", document["model"]
        code = code if rng.random() < 0.5 else f"I({draw(rng, rng.randrange(1, 4))})"
        model["formula"] = f"y ~ s + k + g + day | seg({code})"
        model["variables"] = {name: value for name, value in VARIABLES.items() if name in code}
        try:
            model["coordinates"][0]["name"] = parse_expression(code, COLUMNS).name
            path.write_text(json.dumps(document | {"sha256": checksum(model)}))
            assert len(segreg.load(path).predict(data)) == len(data)
            outcomes["predicted"] += 1
        except segreg.SegregError as error:
            if "MemoryError" in str(error) or "allocate" in str(error):
                raise AssertionError(code) from error
            outcomes["refused"] += 1
        except Exception as error:
            raise AssertionError(code) from error
    assert data.equals(before)
    assert not [name for name in opened if "bait" in name]
    print(json.dumps(outcomes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], *map(int, sys.argv[2:]))
