import ast
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import segreg
from segreg.core import jit

ROOT = Path(segreg.__file__).parent
ROOMS = [
    *("errors", "core", "search", "formula", "covariance", "model", "selection", "inference"),
    *("report", "storage", "options", "pieces", "results", "pipeline"),
    *("distributed", "api", "sklearn", "datasets", "__init__"),
]


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)


def imports_of(path):
    """Yield the package's modules that a file imports, at any depth of its code."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("segreg"):
            folder = ROOT.parent.joinpath(*node.module.split("."))
            for name in node.names:
                files = [folder / f"{name.name}.py", folder / name.name / "__init__.py"]
                files += [folder.with_suffix(".py"), folder / "__init__.py"]
                yield module_of(next(file for file in files if file.exists()))


def test_each_room_imports_only_earlier_ones():
    for path in ROOT.rglob("*.py"):
        room = module_of(path).split(".")[1]
        for used in imports_of(path):
            assert ROOMS.index(used.split(".")[1]) <= ROOMS.index(room), (path, used)
        assert room not in jit.ARRAY_LAYERS or "import pandas" not in path.read_text(), path


def test_no_files_import_each_other():
    imports = {module_of(path): set(imports_of(path)) for path in ROOT.rglob("*.py")}
    assert set(TopologicalSorter(imports).static_order()) == set(imports)


def test_dir_lists_only_public_names():
    assert set(dir(segreg)) == {"Results", "SegregError", "datasets", "fit", "load", "__version__"}


@pytest.mark.slow
def test_a_cached_kernel_is_not_run_after_one_that_it_calls_has_changed(tmp_path):
    package = tmp_path / "package"
    for folder in ("core", "search", "model"):
        (package / folder).mkdir(parents=True)
    shutil.copy(jit.__file__, package / "core")
    head = "from package.core.jit import kernel\n"
    (package / "model/outer.py").write_text(
        f"{head}from package.search.inner import inner\n@kernel\ndef outer():\n    return inner()"
    )

    def release(value):
        source = f"{head}@kernel\ndef inner():\n    return {value}"
        (package / "search/inner.py").write_text(source)
        code = "from package.model.outer import outer as f; print(f(), len(f.stats.cache_hits))"
        return subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path).split()

    assert [release(1), release(1), release(2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
