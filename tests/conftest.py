import gc
import os
import tempfile

import pytest

# Before JAX is imported.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
# The workers have a core each, and idle BLAS threads spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(200_000, 20, 100)
if "DGPE_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["DGPE_TEST_CACHE"] = _cache.name
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["DGPE_TEST_CACHE"]


def pytest_configure():
    from dgpe.parallel.launch.xla_flags import shorten_compilation

    shorten_compilation()  # as the command line does, so that all tests and their child processes share programs


@pytest.fixture
def x64():
    from dgpe.parallel.devices.mesh import numerics

    with numerics():
        yield
