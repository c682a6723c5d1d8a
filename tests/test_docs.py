import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from vignettes import build

ROOT = Path(__file__).parent.parent


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def test_the_readme_shows_what_its_code_prints():
    readme, variables = (ROOT / "README.md").read_text(), {}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        for code in blocks(readme, "python"):
            exec(code, variables)
    plt.close("all")
    assert output.getvalue() == "".join(blocks(readme, "text"))


@pytest.mark.parametrize("script", build.VIGNETTES, ids=lambda script: script.stem)
def test_a_vignette_runs_and_its_page_is_current(script, tmp_path, monkeypatch):
    monkeypatch.setenv("TRIALS", "1")
    build.build(script, tmp_path)
    fresh, kept = (
        (f / f"{script.stem}.md").read_text() for f in (tmp_path, ROOT / "docs/vignettes")
    )
    assert blocks(fresh, "text")
    assert list(tmp_path.glob("*.png"))
    # The output is left out: it varies with the trials, and with the dependencies' versions.
    without_output = (
        re.sub(r"```text\n.*?```", "", page, flags=re.DOTALL) for page in (fresh, kept)
    )
    assert len(set(without_output)) == 1, "Run `make vignettes`."
