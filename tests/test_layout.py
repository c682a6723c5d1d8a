import ast
import shutil
import subprocess
import sys
from pathlib import Path

import segreg
from segreg.runtime import jit

ROOT = Path(segreg.__file__).parent
LAYERS = [
    *("errors", "undocumented", "runtime", "linalg", "geometry", "search", "formula", "estimate"),
    *(
        "inference",
        "report",
        "storage",
        "combinations",
        "options",
        "given",
        "progress",
        "pieces",
        "fitted",
        "results",
        "pipeline",
    ),
    *("memory", "distributed", "api", "sklearn", "datasets", "__init__"),
]


def test_each_layer_imports_only_earlier_ones():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("segreg"):
                used = node.module.split(".")[1:2] or [name.name for name in node.names]
                assert max(map(LAYERS.index, used)) <= LAYERS.index(layer), path
        assert layer not in jit.ARRAY_LAYERS or "import pandas" not in path.read_text(), path


def test_dir_lists_only_public_names():
    assert set(dir(segreg)) == {"Results", "SegregError", "datasets", "fit", "load", "__version__"}


def test_a_cached_kernel_is_not_run_after_one_that_it_calls_has_changed(tmp_path):
    package = tmp_path / "package"
    for folder in ("runtime", "linalg", "estimate"):
        (package / folder).mkdir(parents=True)
    shutil.copy(jit.__file__, package / "runtime")
    head = "from package.runtime.jit import kernel\n"
    (package / "estimate/outer.py").write_text(
        f"{head}from package.linalg.inner import inner\n@kernel\ndef outer():\n    return inner()"
    )

    def release(value):
        source = f"{head}@kernel\ndef inner():\n    return {value}"
        (package / "linalg/inner.py").write_text(source)
        code = "from package.estimate.outer import outer as f; print(f(), len(f.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [release(1), release(1), release(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
