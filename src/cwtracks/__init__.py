"""Blind searches for continuous gravitational waves.

The names listed here are the public API; the subpackages may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cwtracks._version import __version__
from cwtracks.errors import InputError

if TYPE_CHECKING:
    from cwtracks.api import estimate, follow, measure_mismatch, plan, refine, score, search
    from cwtracks.models import Binary, Isolated, Model, Parameter, Range
    from cwtracks.store.hdf5 import read_boxes

__all__ = [
    "Binary",
    "InputError",
    "Isolated",
    "Model",
    "Parameter",
    "Range",
    "__version__",
    "estimate",
    "follow",
    "measure_mismatch",
    "plan",
    "read_boxes",
    "refine",
    "score",
    "search",
]


def __getattr__(name: str) -> Any:
    # The API is imported on first use, because a job must set up its environment before NumPy and JAX are imported.
    if name in __all__:
        home = "store.hdf5" if name == "read_boxes" else "models" if name[0].isupper() else "api"
        return getattr(import_module(f"cwtracks.{home}"), name)
    raise AttributeError(f"module 'cwtracks' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
