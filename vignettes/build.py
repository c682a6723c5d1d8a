"""Run the vignettes, and write each as a Markdown page with its real output and figures."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

HERE = Path(__file__).resolve().parent
VIGNETTES = sorted(path for path in HERE.glob("*.py") if path.name != "build.py")


def cells(script):
    """Yield (is Markdown, text) for each `# %%` cell."""
    _, *parts = re.split(r"^# %%(.*)\n", script.read_text(), flags=re.MULTILINE)
    for marker, text in zip(parts[::2], parts[1::2], strict=True):
        prose = "[markdown]" in marker
        yield prose, (re.sub(r"^# ?", "", text, flags=re.MULTILINE) if prose else text).strip()


def build(script, folder):
    """Write one page and its figures to `folder`, once the whole script has run."""
    page, figures, variables = [], {}, {"__name__": "__main__"}
    plt.switch_backend("agg")
    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), wide:
        for prose, text in cells(script):
            if prose:
                page.append(text)
                continue
            with contextlib.redirect_stdout(io.StringIO()) as output:
                exec(compile(text, str(script), "exec"), variables)
            page.append(f"```python\n{text}\n```")
            if printed := output.getvalue().rstrip():
                page.append("```text\n" + re.sub(r" +\n", "\n", printed) + "\n```")
            for number in plt.get_fignums():
                name = f"{script.stem}_{len(figures) + 1}.png"
                figures[name] = io.BytesIO()
                plt.figure(number).savefig(figures[name], dpi=90)
                page.append(f"![Figure {len(figures)}]({name})")
            plt.close("all")
    folder.mkdir(parents=True, exist_ok=True)
    for name, image in figures.items():
        (folder / name).write_bytes(image.getvalue())
    page.append(f"*This page is the output of `vignettes/{script.name}`.*\n")
    (folder / f"{script.stem}.md").write_text("\n\n".join(page))


if __name__ == "__main__":
    for vignette in VIGNETTES:
        if vignette.stem in sys.argv[1:] or len(sys.argv) == 1:
            print(f"Running {vignette.name}", flush=True)
            build(vignette, HERE.parent / "docs" / "vignettes")
