"""A sine and a cosine as polynomials, which XLA turns into vector code on a CPU, unlike those of `jax.numpy`."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial


def _coefficients(degree: int) -> list[float]:
    """Return the coefficients of sin(2πx) / x as a polynomial in x², highest power first, for |x| up to 1/4."""
    fit = Chebyshev.interpolate(lambda x2: np.sin(2 * np.pi * np.sqrt(x2)) / np.sqrt(x2), degree, domain=[0, 1 / 16])
    return [float(c) for c in fit.convert(kind=Polynomial).coef[::-1]]


# The polynomial for float32 is good to 1e-8, which is below that type's rounding. That for float64 is good to 1e-13.
_BY_ITEMSIZE = {4: _coefficients(degree=4), 8: _coefficients(degree=6)}


def polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """Return the value of a polynomial at `x`, by Horner's rule. The coefficient of the highest power comes first."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients)


def _cos_turns(turns: jax.Array) -> jax.Array:
    """Return cos(2π `turns`), as sin(2πx) for an x between -1/4 and 1/4."""
    x = 0.25 - jnp.abs(turns - jnp.rint(turns))
    return x * polynomial(_BY_ITEMSIZE[x.dtype.itemsize], x * x)


def phasor(turns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the cosine and the sine of 2π × `turns`."""
    return _cos_turns(turns), _cos_turns(turns - 0.25)


class _FastNumpy:
    """`jax.numpy` with the fast `cos` and `sin`. Kernels hand it to a model as its array library `xp`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def cos(self, x: jax.Array) -> jax.Array:
        return _cos_turns(x * (0.5 / np.pi))

    def sin(self, x: jax.Array) -> jax.Array:
        return _cos_turns(x * (0.5 / np.pi) - 0.25)


fast_numpy = _FastNumpy()
