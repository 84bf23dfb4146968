"""Give the tests and the doctests caches of their own, which parallel test processes share."""

import os
import tempfile
from importlib import import_module
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="imdac-tests-")
    os.environ["IMDAC_CACHE_DIR"] = os.path.join(_cache.name, "nulls")
    # The tests' networks are tiny, so compiling takes longer than training. Compile each once, and without optimising.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(_cache.name, "compiled")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"


@pytest.fixture(autouse=True)
def _for_doctests(request, doctest_namespace, tmp_path_factory, monkeypatch):
    """The reference's examples assume these imports, and write their files in the working folder."""
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(imdac=import_module("imdac"), np=import_module("numpy"), Path=Path)
        monkeypatch.setenv("MPLBACKEND", "agg")
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
