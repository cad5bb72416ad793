import gc
import os
import tempfile

import pytest

# Before JAX is imported. Most tests are tiny, and spend their time compiling.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
# The workers have a core each, and idle BLAS threads spin.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.set_threshold(200_000, 20, 100)
if "DGPE_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["DGPE_TEST_CACHE"] = _cache.name
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["DGPE_TEST_CACHE"]


@pytest.fixture
def x64():
    from dgpe.parallel.mesh import numerics

    with numerics():
        yield
