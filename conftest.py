"""Give the tests and the doctests a cache of their own, which parallel test processes share."""

import os
import tempfile

if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="imdac-tests-")
    os.environ["IMDAC_CACHE_DIR"] = _cache.name
