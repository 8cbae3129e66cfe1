"""Kernels are compiled even where nothing can be written."""

import importlib.util
import shutil

import numba
import numpy as np

from conftest import ROOT

KERNEL = """
from ddclang_numpy.dp.compiled.compiler import compiled

@compiled(["float64(float64[:])"])
def total(x):
    return x[0] + x[1]
"""


def imported(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_no_folder_for_the_cache_is_no_error(tmp_path, monkeypatch):
    """A file stands where each folder would go, which stops even a superuser."""
    (blocked := tmp_path / "__pycache__").touch()
    monkeypatch.setenv("HOME", str(blocked))
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (path := tmp_path / "own.py").write_text(KERNEL)
    total = imported(path).total
    assert total(np.array([1.0, 2.0])) == 3
    assert total.stats.cache_path is None
    shutil.copy(ROOT / "backends" / "ddclang_numpy" / "games" / "kernel.py", tmp_path)
    assert imported(tmp_path / "kernel.py").expect.stats.cache_path is None


def test_every_kernel_is_compiled_that_way():
    sources = (ROOT / "backends").rglob("*.py")
    assert [path.name for path in sources if "njit" in path.read_text("utf-8")] == ["compiler.py"]
