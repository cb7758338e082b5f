"""A way to make XLA work a value out once."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Arrays = TypeVar("Arrays")


def fusion_barrier(values: Arrays) -> Arrays:
    """The same arrays, stored.

    XLA fuses a long calculation into each of its uses, and into loops that it cannot vectorise. On a CPU it drops an
    optimisation barrier before it fuses, but it never fuses across a branch. A GPU would wait for the host at one.
    """
    stored: Arrays = _fence(values)
    return stored


@jax.custom_batching.custom_vmap
def _fence(values: Any) -> Any:
    return lax.platform_dependent(values, cpu=_branch, default=lax.optimization_barrier)


@_fence.def_vmap
def _mapped(_: int, mapped: list[Any], values: Any) -> tuple[Any, Any]:
    """A mapped branch would become a choice between values, which is none."""
    return _fence(values), mapped[0]


def _branch(values: Any) -> Any:
    first = jax.tree.leaves(values)[0].ravel()[0]
    always = (first >= 0) | (first < 0) | jnp.isnan(first)
    return lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))
