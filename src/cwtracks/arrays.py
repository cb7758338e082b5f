"""The types with which arrays are annotated.

Shapes are written as in jaxtyping: `Float[Array, "detector block"]`. The tests check them, and users' runs do not.
"""

from typing import Any, TypeAlias

from jaxtyping import Bool, Complex, Float, Inexact, Integer, Real, Shaped

__all__ = ["Array", "Bool", "Complex", "Float", "Inexact", "Integer", "Real", "Shaped"]

Array: TypeAlias = Any
"""A NumPy or a JAX array. Many records are built with NumPy and then read by a kernel, and many formulae serve both."""
