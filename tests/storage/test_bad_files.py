import json
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import segreg
from segreg import SegregError
from segreg.storage.files import checksum

HERE = Path(__file__).parent
TEXT = (HERE / "version_1.json").read_text()
NEW = pd.read_csv(HERE / "version_1_predictions.csv", parse_dates=["time"])


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "model.json"

    def load(content):
        if isinstance(content, dict):  # As someone would who edits a file on purpose.
            content = json.dumps(content | {"sha256": checksum(content.get("model"))})
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return segreg.load(path)

    return load


def with_term(term):
    document = json.loads(TEXT)
    document["model"]["formula"] = document["model"]["formula"].replace(" ~ ", f" ~ {term} + ")
    return document


@pytest.mark.parametrize(
    "term",
    [
        "open({path!r}, 'w')",
        "I(__import__('pathlib').Path({path!r}).touch())",
        "np.save({path!r}, lat)",
        "lat.to_csv({path!r})",
        "C(lat, levels=open({path!r}, 'w'))",
        "{{[open({path!r}, 'w') for _ in lat]}}",
        "I((lambda: open({path!r}, 'w'))())",
        "I(f\"{{open({path!r}, 'w')}}\")",
        "lat.astype('S999999999')",
        "I(lat.__class__)",
        "I(np.log.__self__)",
        "center(lat, _state=1)",
        "I(lat ** 9 ** 9 ** 9)",
        "I(lat + [0] * 10 ** 9)",
        "I(status * 1000000000)",
        "poly(poly(lat, 900), 900)",
        "poly(lat, lat.max())",
        "I(" + "-" * 100 + "lat)",
    ],
)
def test_code_in_a_formula_is_refused_and_never_runs(load, tmp_path, term):
    with pytest.raises(SegregError, match="trust=True"):
        load(with_term(term.format(path=str(tmp_path / "ran"))))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "term",
    [
        "poly(lat, 10 ** 9)",
        "bs(lat, df=5000)",
        "hashed(status, levels=10 ** 7)",
        "(lat + wind + pressure + status) ** 99",
        "(" * 99 + "lat" + ")" * 99,
        "lat + " * 30_000 + "lat",
    ],
    ids=range(6),
)
def test_a_formula_too_large_is_refused(load, term):
    with pytest.raises(SegregError, match=r"limit|deep|longer"):
        load(with_term(term))


def test_other_files_get_clear_errors(load):
    with pytest.raises(SegregError, match=r"version 8, newer.*Upgrade"):
        load(json.loads(TEXT) | {"version": 8})
    for text in ("{}", "[1]", "", "[" * 100_000, b"\x80\x04pickle"):
        with pytest.raises(SegregError, match=r"(no|not a) segreg model"):
            load(text)
    with pytest.raises(SegregError, match="checksum"):
        load(TEXT.replace('"seed": 0', '"seed": 1'))
    assert load(json.dumps(json.loads(TEXT), indent=2, sort_keys=True)).nobs == load(TEXT).nobs


@pytest.mark.parametrize("child", [0, 10**6, -(10**6), 0.5])
def test_cuts_that_are_no_tree_are_refused(load, child):
    document = json.loads(TEXT)
    document["model"]["cuts"]["children"][-1][0] = child
    with pytest.raises(SegregError, match="damaged"):
        load(document)


@given(st.integers(0, len(TEXT) - 2))
def test_a_truncated_file_is_refused(load, length):
    with pytest.raises(SegregError, match="truncated"):
        load(TEXT[:length])


@given(st.integers(0, len(TEXT) - 1), st.binary(min_size=1, max_size=1))
@example(TEXT.index(" "), b"\t")
def test_a_changed_byte_is_refused_unless_it_changes_nothing(load, at, byte):
    content = TEXT[:at].encode() + byte + TEXT[at + 1 :].encode()
    try:
        harmless = json.loads(content) == json.loads(TEXT)
    except ValueError:
        harmless = False
    if harmless:
        assert load(content).predict(NEW).equals(load(TEXT).predict(NEW))
    else:
        with pytest.raises(SegregError):
            load(content)


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=2)
    ),
    max_leaves=4,
)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, "3_family", 4, "4_family", 5, "5_family"])
def test_any_edit_raises_our_error_or_gives_a_working_model(load, version):
    text = (HERE / f"version_{version}.json").read_text()
    new = pd.read_csv(HERE / f"version_{version}_predictions.csv", parse_dates=["time"])
    outcomes = Counter()

    @settings(max_examples=max(400, settings().max_examples))
    @given(st.data())
    def edit(data):
        document = json.loads(text)
        holder, key = document, "model"
        while holder[key] and isinstance(holder[key], dict | list) and data.draw(st.integers(0, 5)):
            holder = holder[key]
            key = data.draw(
                st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
            )
        if data.draw(st.booleans()):
            holder[key] = data.draw(anything)
        else:
            del holder[key]
        try:
            loaded = load(document)
            assert "Call:" in str(loaded.summary())
            assert len(loaded.rectangles) == loaded.n_pieces
            assert len(loaded.predict(new, interval="prediction", shrink=True)) == len(new)
            outcomes["working"] += 1
        except SegregError:
            outcomes["refused"] += 1

    with warnings.catch_warnings(action="ignore"):
        edit()
    assert min(outcomes["working"], outcomes["refused"]) >= 5


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_damage_to_numbers_and_lists_is_refused_or_harmless(tmp_path):
    command = [sys.executable, "-m", "tests.storage.damaging", str(tmp_path), "23"]
    output = subprocess.run(command, cwd=HERE.parents[1], capture_output=True, text=True)
    outcomes = json.loads(output.stdout)
    assert outcomes["faults"] == 0, output.stderr[-3000:]
    assert min(outcomes["refused"], outcomes["used"]) > 20


@pytest.mark.parametrize(
    "damage", [{"rank": 10**6}, {"weight": [1.0]}, {"variances": [-1.0] * 18}, {"null": [0.0]}]
)
def test_impossible_effects_are_refused(load, damage):
    document = json.loads((HERE / "version_5.json").read_text())
    assert len(document["model"]["effects"]["variances"]) == 18
    document["model"]["effects"] |= damage
    with pytest.raises(SegregError, match="damaged"):
        load(document | {"sha256": checksum(document["model"])})
