"""`jax.numpy` with a sine and a cosine that XLA turns into vector code on a CPU."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial


def _coefficients(degree: int) -> list[float]:
    """Of sin(2πx)/x as a polynomial in x², for |x| up to a quarter."""
    fit = Chebyshev.interpolate(lambda y: np.sin(2 * np.pi * np.sqrt(y)) / np.sqrt(y), degree, [0, 1 / 16])
    return [float(c) for c in fit.convert(kind=Polynomial).coef]


# Errors of 1e-8, below float32's own, and of 1e-13.
_BY_ITEMSIZE = {4: _coefficients(4), 8: _coefficients(6)}


def polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """The highest power comes first."""
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _cos_turns(turns: jax.Array) -> jax.Array:
    x = 0.25 - jnp.abs(turns - jnp.rint(turns))
    return jnp.asarray(x * polynomial(_BY_ITEMSIZE[x.dtype.itemsize][::-1], x * x))


def phasor(turns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The cosine and the sine of 2π × `turns`."""
    return _cos_turns(turns), _cos_turns(turns - 0.25)


class _FastNumpy:
    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    @staticmethod
    def cos(x: jax.Array) -> jax.Array:
        return _cos_turns(x * (0.5 / math.pi))

    @staticmethod
    def sin(x: jax.Array) -> jax.Array:
        return _cos_turns(x * (0.5 / math.pi) - 0.25)


fast_numpy = _FastNumpy()
