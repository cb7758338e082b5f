import os

# Strict promotion turns a silent float64 or a silent broadcast in a kernel into an error.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
# Tests run two at a time on two cores.
for name in ("NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

pytest_plugins = ["real_data"]


def pytest_collection_modifyitems(items):
    """The long files first, so that the two workers end together."""
    order = {"workflow": 0, "models": 1, "sensitivity": 2, "statistic": 3, "commands": 4, "stages": 5, "candidates": 1}
    items.sort(key=lambda item: order.get(item.path.parent.name, len(order)))
