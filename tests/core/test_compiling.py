import gc
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numba.core.errors import NumbaError

from segreg.core import workers
from segreg.core.jit import kernel
from segreg.core.workers import Compiling


def compile_for(listener, monkeypatch, seconds, module="segreg.core.moments"):
    function = SimpleNamespace(__module__=module)
    event = SimpleNamespace(data={"dispatcher": SimpleNamespace(py_func=function)})
    clock = iter([0.0, seconds])
    monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    listener.on_start(event)
    listener.on_end(event)


@pytest.mark.parametrize(
    ("is_watched", "module", "notices"),
    [(True, "segreg.core.moments", 1), (False, "segreg.core.moments", 0), (True, "other", 0)],
)
def test_a_long_wait_is_explained_once(monkeypatch, capsys, is_watched, module, notices):
    monkeypatch.setattr(workers, "is_watched", lambda: is_watched)
    listener = Compiling()
    compile_for(listener, monkeypatch, 1.5, module)
    assert not capsys.readouterr().err
    for _ in range(3):
        compile_for(listener, monkeypatch, 1.5, module)
    assert capsys.readouterr().err.count("compiling") == notices


@pytest.mark.parametrize("was_on", [True, False])
def test_the_garbage_collector_is_left_as_it_was(monkeypatch, was_on):
    if not was_on:
        gc.disable()
    try:
        compile_for(Compiling(), monkeypatch, 0.1)
        assert gc.isenabled() == was_on
    finally:
        gc.enable()


def test_a_kernel_compiles_without_the_runtime_and_so_cannot_allocate():
    def total(values):
        return values[0] + values[1]

    def allocating(values):
        return np.zeros(len(values))

    assert kernel(total)(np.array([1.0, 2.0])) == 3
    with pytest.raises(NumbaError):
        kernel(allocating)(np.ones(2))


def test_a_clean_fit_compiles_none_of_the_fields_kernels():
    code = (
        "import segreg, sys, numba\n"
        "data, truth = segreg.datasets.make_piecewise(2000, n_pieces=2)\n"
        "segreg.fit(truth.formula, data).summary()\n"
        "ours = [m for name, m in sys.modules.items() if name.startswith('segreg')]\n"
        "kernels = [f for m in ours for f in vars(m).values() if numba.extending.is_jitted(f)]\n"
        "used = {f.py_func.__module__ for f in kernels if f.signatures}\n"
        "print(*used)"
    )
    used = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "segreg.search" in used
    assert "segreg.covariance" not in used
