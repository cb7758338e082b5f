import gc
import os
import sys
from pathlib import Path

import cache
import pytest
import shapes

shapes.install()

from cwtracks.errors import warn_once  # noqa: E402
from cwtracks.startup import reduce_garbage_collection  # noqa: E402

reduce_garbage_collection()

# Strict promotion turns a silent float64 or a silent broadcast in a kernel into an error.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # kernels are lowered faster without
# Tests run side by side on two cores.
for name in ("NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# Most of the time would go into compiling. The jobs that tests start inherit this folder too.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    cache.empty_if_large()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache.kernel_folder())
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")

pytest_plugins = ["real_data"]


@pytest.hookimpl(tryfirst=True)  # before tests are selected by their marks
def pytest_collection_modifyitems(items):
    for item in items:
        if (mark := item.get_closest_marker("long_except")) and item.callspec.id not in mark.args:
            item.add_marker("long")
    # The slow files go first, so that the workers end together.
    order = {"workflow": 0, "kernels": 1, "models": 1, "candidates": 1, "sensitivity": 2, "results": 2, "stages": 2}
    order |= {"report": 3, "statistic": 3, "commands": 4, "engine": 4, "store": 4}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))


@pytest.fixture(autouse=True)
def warnings_anew():
    """The package gives each warning once, and an earlier test may have had it."""
    warn_once.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def room_for_kernels():
    """Compiled kernels take up a process's memory maps, and it crashes when Linux's 65,530 run out."""
    if Path("/proc/self/maps").read_bytes().count(b"\n") > 30_000:
        sys.modules["jax"].clear_caches()


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections would look through all that JAX has traced
