"""The one-off time to compile, and the time for a fresh process to print a summary."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from common import seconds, show

SUMMARY = """
import segreg
data = segreg.datasets.load_boston()
print(segreg.fit("medv ~ rm + crim + ptratio | seg(lat, lon)", data, **{!r}).summary())
"""
FITS = {"Default": {}, "`correlation=None`": {"correlation": None}}

if __name__ == "__main__":
    lines = []
    for name, options in FITS.items():
        with tempfile.TemporaryDirectory() as cache:
            run = partial(subprocess.run, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True)
            ours = partial(
                run, [sys.executable, "-c", SUMMARY.format(options)], capture_output=True
            )
            first, later = seconds(ours, 1), seconds(ours)
            peer = seconds(partial(run, [sys.executable, "-c", "import statsmodels.api"]))
        lines.append({"Fit": name, "First run (s)": first, "Later runs (s)": later})
        lines[-1]["Times importing statsmodels.api"] = later / peer
    show(lines)
