"""A barrier that makes XLA work a value out once and store it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.kernels.device import gpu_bytes


@jax.custom_batching.custom_vmap
def fusion_barrier(values: Any) -> Any:
    """Return the arrays unchanged, but stop XLA from fusing operations across this point.

    Otherwise XLA repeats a long calculation inside each of its uses, and inside loops that it then cannot vectorise. On
    a CPU, XLA drops `lax.optimization_barrier` before it fuses, but it never fuses across a branch, so a branch serves
    as the barrier. A GPU would wait for the host at a branch, so it gets `lax.optimization_barrier`.
    """
    return lax.platform_dependent(values, cpu=_branch, default=lax.optimization_barrier)


def cpu_barrier(values: Any) -> Any:
    """Apply `fusion_barrier` only to work that is sized for a CPU.

    It is for values that are used once. A CPU gets vector code if they are stored, but a GPU only moves more bytes.
    """
    return values if gpu_bytes() else fusion_barrier(values)


@fusion_barrier.def_vmap
def _barrier_under_vmap(_batch_size: int, mapped: list[Any], values: Any) -> tuple[Any, Any]:
    """Put one barrier on the whole batch, when `fusion_barrier` is called under `jax.vmap`.

    Without this rule each item would have a `_branch` of its own. `vmap` turns such branches into a `where`, which
    works out both sides and picks one. XLA does fuse across that, so the barrier would be lost.
    """
    # `mapped` has an entry for each argument, and `values` is the only one. The entry says which of its arrays have the
    # batch's axis. The same arrays of the result have it.
    return fusion_barrier(values), mapped[0]


def _branch(values: Any) -> Any:
    """Pass the values through a branch that is always taken, although XLA cannot tell that it is."""
    first = jax.tree.leaves(values)[0].ravel()[0]
    always = (first >= 0) | (first < 0) | jnp.isnan(first)
    return lax.cond(always, lambda: values, lambda: jax.tree.map(jnp.zeros_like, values))
