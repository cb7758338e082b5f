"""A way to make XLA work a value out once."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Arrays = TypeVar("Arrays")


def fence(values: Arrays) -> Arrays:
    """The same arrays, stored.

    XLA fuses a long calculation into each of its uses, and into loops that it cannot vectorise. On a CPU it drops an
    optimisation barrier before it fuses, but it never fuses across a branch.
    """
    first = jax.tree.leaves(values)[0].ravel()[0]
    always = (first >= 0) | (first < 0) | jnp.isnan(first)
    stored: Arrays = lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))
    return stored
