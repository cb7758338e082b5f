"""The loops of the kernels. The same code serves a CPU, in small steps, and a GPU, in large ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Shaped
from cwtracks.kernels.device import gpu_bytes, step_size
from cwtracks.kernels.tally import note_work

ROW_BLOCK = 16  # So many rows are added in one pass over the running sums. With 8, a CPU is five times slower.
STRIPE_BLOCKS = 32  # A stripe has at most so many blocks of rows.
COLUMNS = 32  # The number of a table's columns is a multiple of this.

Tree = TypeVar("Tree")


def in_steps(function: Callable[[Any], Tree], items: Any, count: Any, step: int, work: Any = None) -> Tree:
    """Apply `function` to the first `count` of the `items`, `step` of them at a time, and return the joined results.

    `items` is a tree with the items along the first axis of each array, and `function` takes a slice of that tree. The
    result is as long as `items`, but its entries beyond `count` mean nothing.

    `work` serves only the tally. It is the cost of each item, or one cost for all, or None to count nothing. A step is
    counted as if all its items cost as much as its dearest.
    """
    room = len(jax.tree.leaves(items)[0])
    step = min(step, room)

    def advance(k: jax.Array, results: Tree) -> Tree:
        """Work on the items of step k, and write what is found into their places in the `results`."""
        # If the last step would run past the end, JAX moves both the read and the write back until they fit. A few
        # items are then done twice.
        found = function(sliced(items, k * step, step))
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, k * step, 0), results, found)

    steps = (count + step - 1) // step
    if work is not None:
        # `costs` has the work of each item, with zero for padding. Its sum is the useful work.
        costs = jnp.where(jnp.arange(room, dtype=jnp.result_type(count)) < count, work, 0).astype(float)
        # For the work that is done, the costs are laid out with a row for each step. A row costs `step` × its largest.
        note_work(costs.sum(), step * jnp.pad(costs, (0, -room % step)).reshape(-1, step).max(axis=1).sum(), steps)
    if step == room:
        return function(items)
    function = jax.jit(function)  # `eval_shape` and the loop then share one trace of the function.
    shapes = jax.eval_shape(function, sliced(items, 0, step))
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(0 * steps, steps, advance, empty)  # The lower bound is a zero of the type of `steps`.


def each_of(function: Callable[[Any], Tree], items: Any, count: Any, step: int, work: Any = 1) -> Tree:
    """Do as `in_steps` does, for a `function` that takes a single item."""

    def alone(item: Any) -> Tree:
        """Apply the function to a slice of one item, by taking its first axis off and putting it back."""
        # Under `vmap`, even over one item, both sides of a branch would run and a slice would become a slow gather.
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], item)))

    return in_steps(alone if step == 1 else jax.vmap(function), items, count, step, work)


def sliced(tree: Tree, start: Any, length: int, axis: int = 0) -> Tree:
    """Return `length` entries of each array, from a `start` that need not be known when the kernel is compiled."""
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, length, axis), tree)


def widened(values: Shaped[np.ndarray, "row column"]) -> Shaped[np.ndarray, "row padded_column"]:
    """Repeat the last column up to a round width, so that neighbouring bands can share their compiled kernels."""
    return np.pad(values, [(0, 0), (0, -values.shape[1] % COLUMNS)], "edge")


def stripes_of(n_rows: int) -> tuple[int, int]:
    """Return the number of stripes for `n_rows` rows, and the rows in each. A table is padded to fill them all."""
    # -(-a // b) is a / b rounded up. The blocks of rows are shared out evenly over as few stripes as will hold them.
    blocks = -(-n_rows // ROW_BLOCK)
    count = -(-blocks // STRIPE_BLOCKS)
    return count, ROW_BLOCK * -(-blocks // count)


def stripes_at_once(n_rows: int) -> int:
    """Return the number of stripes for which a step should leave memory: all of them on a GPU, and one on a CPU."""
    return stripes_of(n_rows)[0] if gpu_bytes() else 1


def over_stripes(stripe: Callable[[jax.Array], Tree], n_rows: int, bytes_each: float, inner_steps: Any = 1) -> Tree:
    """Return the sum of `stripe(first_row)` over all stripes of a table with `n_rows` rows.

    As many stripes are worked on at once as fit the workspace, at `bytes_each`. They are always added in order, so that
    the size of a step does not change the last digit. `inner_steps` tells the tally how many steps `stripe` itself
    takes.
    """
    (count, length), stripe = stripes_of(n_rows), jax.jit(stripe)
    # `step_size` rounds down to a power of two, so a limit of 2 × count lets one step take all stripes. They are then
    # shared out evenly over the steps, `size` to each. -(-a // b) is a / b rounded up.
    steps = -(-count // step_size(bytes_each, most=2 * count))
    size = -(-count // steps)
    note_work(useful=0, done=0, steps=steps * inner_steps)

    def add(total: Tree, index: jax.Array) -> tuple[Tree, None]:
        """Add the stripes of one step, whose numbers are `index`, to the `total`."""
        if size == 1:
            return jax.tree.map(jnp.add, total, stripe(index[0] * length)), None
        # The last step may run past the table. It then repeats the last stripe, and adds zero in its place.
        parts = jax.vmap(stripe)(jnp.minimum(index, count - 1) * length)
        for k in range(size):
            total = jax.tree.map(lambda x, y, k=k: x + jnp.where(index[k] < count, y[k], 0), total, parts)
        return total, None

    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(stripe, jnp.int32(0)))
    return lax.scan(add, zeros, jnp.arange(steps * size, dtype=jnp.int32).reshape(steps, size))[0]


def ordered_sum(terms: Any) -> Any:
    """Return the sum over the first axis, term by term. The rounding of `jnp.sum` can depend on the other axes."""
    return sum((terms[k] for k in range(1, len(terms))), terms[0])


def read(values: jax.Array, index: jax.Array) -> jax.Array:
    """Return values[index], without JAX's slow checks of the index. XLA itself clips an index to the array."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def runs(flat: Array, starts: Array, length: int) -> jax.Array:
    """Return the `length` consecutive values from each of the `starts`, along a new last axis.

    XLA moves a run that would leave the array back into it.
    """
    layout = lax.GatherDimensionNumbers(offset_dims=(starts.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
    return lax.gather(flat, starts[..., None], layout, (length,), mode="promise_in_bounds")
