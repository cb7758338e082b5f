"""The loops of the kernels. One code serves a CPU, in small steps, and a GPU, in large ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.kernels.device import gpu_bytes, step_size
from cwtracks.kernels.tally import note_work

BLOCK = 16  # rows per pass over the running sums; 8 is five times slower on a CPU
COLUMNS = 32  # arrays have a multiple of so many
STRIPE_BLOCKS = 32  # at most

Tree = TypeVar("Tree")


def in_steps(function: Callable[[Any], Tree], items: Any, count: Any, step: int, work: Any = None) -> Tree:
    """`function` of the first `count` items, `step` at a time. Of the results beyond those, none is meaningful.

    `work` is for the tally: of each item, or of any. A step lasts as long as its longest item.
    """
    room = len(jax.tree.leaves(items)[0])
    step = min(step, room)

    def advance(k: jax.Array, results: Tree) -> Tree:
        found = function(sliced(items, k * step, step))
        placed: Tree = jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, k * step, 0), results, found)
        return placed

    steps = (count + step - 1) // step
    if work is not None:
        each = jnp.where(jnp.arange(room, dtype=jnp.result_type(count)) < count, work, 0).astype(float)
        note_work(each.sum(), step * jnp.pad(each, (0, -room % step)).reshape(-1, step).max(axis=1).sum(), steps)
    if step == room:
        return function(items)
    function = jax.jit(function)  # so that it is traced once
    shapes = jax.eval_shape(function, sliced(items, 0, step))
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), shapes)
    results: Tree = lax.fori_loop(0 * steps, steps, advance, empty)
    return results


def each_of(function: Callable[[Any], Tree], items: Any, count: Any, step: int, work: Any = 1) -> Tree:
    """The same for a `function` of one item."""

    def alone(item: Any) -> Tree:
        # Mapped over even one item, a branch would take both ways and a slice would become a gather.
        found: Tree = jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], item)))
        return found

    return in_steps(alone if step == 1 else jax.vmap(function), items, count, step, work)


def sliced(tree: Tree, start: Any, length: int, axis: int = 0) -> Tree:
    part: Tree = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length, axis), tree)
    return part


def widened(values: np.ndarray) -> np.ndarray:
    """With columns added at the end, so that neighbouring bands have one shape and share their compiled kernels."""
    return np.pad(values, [(0, 0), (0, -values.shape[1] % COLUMNS)], "edge")


def stripes_of(n_rows: int) -> tuple[int, int]:
    """The number of stripes, and the rows in each. A table's rows must fill them."""
    blocks = -(-n_rows // BLOCK)
    count = -(-blocks // STRIPE_BLOCKS)
    return count, BLOCK * -(-blocks // count)


def stripes_at_once(n_rows: int) -> int:
    """For sizing a step that calls `over_stripes`: on a GPU it should have room for all."""
    return stripes_of(n_rows)[0] if gpu_bytes() else 1


def over_stripes(stripe: Callable[[jax.Array], Tree], n_rows: int, bytes_each: float, inner_steps: Any = 1) -> Tree:
    """The sum of `stripe` of the first row of each stripe.

    A GPU works on many stripes at once. They are added in order, so no size of step changes the last digit.
    """
    (count, length), stripe = stripes_of(n_rows), jax.jit(stripe)
    steps = -(-count // step_size(bytes_each, 2 * count))
    size = -(-count // steps)
    note_work(0, 0, steps * inner_steps)

    def add(total: Tree, index: jax.Array) -> tuple[Tree, None]:
        if size == 1:
            return jax.tree.map(jnp.add, total, stripe(index[0] * length)), None
        parts = jax.vmap(stripe)(jnp.minimum(index, count - 1) * length)
        for k in range(size):
            total = jax.tree.map(lambda x, y, k=k: x + jnp.where(index[k] < count, y[k], 0), total, parts)
        return total, None

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(stripe, jnp.int32(0)))
    return lax.scan(add, zeros, jnp.arange(steps * size, dtype=jnp.int32).reshape(steps, size))[0]


def in_order(terms: Any) -> Any:
    """The sum over the first axis, written out, since a reduction's order can depend on the other axes."""
    return sum((terms[k] for k in range(1, len(terms))), terms[0])


def read(values: jax.Array, index: jax.Array) -> jax.Array:
    """Along the first axis, without the checks that would slow it. XLA itself holds an index within the array."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
