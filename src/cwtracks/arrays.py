"""The type of an array that may lie on the host or on the device.

Shapes are written as in jaxtyping: `Float[Array, "detector block"]`. The tests check them, and users' runs do not.
"""

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy or a JAX array. Many records are built with NumPy and then read by a kernel, and many formulae serve both."""
