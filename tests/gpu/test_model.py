"""The model of benchmarks/gpu_model.py, on functions whose launches, waits and bytes can be worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from no_card.cards import CARDS
from no_card.program import LAUNCH_SECONDS, WAIT_SECONDS, total
from no_card.recording import Recording

from cwtracks.kernels.calls import Kernel, download, upload
from cwtracks.kernels.loops import read

H100 = CARDS["h100"]
ROWS, COLUMNS = 64, 2**16
TABLE = np.ones((ROWS, COLUMNS), np.float32)
ROW_BYTES, SCALARS = 4 * COLUMNS, 200  # The counters of loops move fewer bytes than the second.


def cost_of(function, *calls):
    """Without the transfers. Each of the `calls` is a tuple of arguments."""
    kernel = Kernel(function)
    with Recording().running() as recorded:
        for arguments in calls:
            kernel(*arguments)
    (lines,) = recorded.lines(H100).values()
    return total(lines)


def test_one_pass_is_one_launch_at_the_cards_bandwidth():
    cost = cost_of(lambda x: 2 * x + 1, (TABLE,), (TABLE,))
    assert (cost.launches, cost.nodes, cost.waits, cost.moved) == (2, 0, 0, 4 * TABLE.nbytes)
    assert cost.seconds == pytest.approx(2 * LAUNCH_SECONDS + 4 * TABLE.nbytes / 3.35e12)


@pytest.mark.parametrize(
    ("function", "moved"),
    [
        (lambda x, k: 2 * x[3], 2 * ROW_BYTES),
        (lambda x, k: x[3] + x[7], 3 * ROW_BYTES),
        (lambda x, k: 2 * lax.dynamic_slice_in_dim(x, k[0], 4), 8 * ROW_BYTES),
        (lambda x, k: 2 * read(x.ravel(), k), 3 * 4 * 1000),
        (lambda x, k: x[:, :1000].astype("i4") + k[None], (2 * ROWS + 1) * 4 * 1000),
        (lambda x, k: x.sum(axis=0), (ROWS + 1) * ROW_BYTES),
    ],
    ids=["slice", "two slices", "dynamic slice", "gather", "broadcast", "sum"],
)
def test_only_the_elements_that_are_touched_count(function, moved):
    assert cost_of(function, (TABLE, np.arange(1000, dtype=np.int32))).moved == pytest.approx(moved, abs=SCALARS)


def add_to_rows(x, row, turns):
    return lax.fori_loop(0, turns, lambda k, y: lax.dynamic_update_index_in_dim(y, row + k.astype("f4"), k, 0), x)


def test_a_loop_waits_for_the_host_only_if_its_count_is_not_static():
    # The table is copied once, and then a turn reads one row and writes one in place.
    moved = pytest.approx(2 * TABLE.nbytes + 10 * 2 * ROW_BYTES, abs=10 * SCALARS)
    static = cost_of(lambda x, row: add_to_rows(x, row, 10), (TABLE, TABLE[0]))
    dynamic = cost_of(add_to_rows, (TABLE, TABLE[0], 10))
    assert (static.waits, static.moved) == (0, moved) and (dynamic.waits, dynamic.moved) == (11, moved)
    # There are two copies, two fusions in each turn, and for the second loop a test before each turn and at the end.
    assert (static.launches, dynamic.launches) == (2 + 20, 2 + 20 + 11)
    assert dynamic.overhead == pytest.approx(33 * LAUNCH_SECONDS + 11 * WAIT_SECONDS)


def test_nested_and_batched_loops_are_counted_as_they_run():
    def triangle(x, n):
        return lax.fori_loop(0, n, lambda k, y: lax.fori_loop(0, k, lambda _, z: jnp.sin(z), y), x)

    # The outer loop is tested n + 1 times, and the inner one k + 1 times in turn k.
    assert cost_of(triangle, (TABLE[0], 4), (TABLE[0], 2)).waits == pytest.approx((5 + 10) + (3 + 3))
    longest = jax.vmap(lambda x, n: lax.fori_loop(0, n, lambda _, y: jnp.sin(y), x))
    assert cost_of(longest, (TABLE[:3], np.array([2, 7, 4]))).waits == 8


def test_only_the_branch_that_is_taken_counts():
    def sometimes(x, wanted):
        return lax.cond(wanted, jnp.fft.rfft, lambda y: jnp.zeros((ROWS, 513), jnp.complex64), x)

    x, result = TABLE[:, :1024], 8 * ROWS * 513
    for taken in (0, 1, 3):
        cost = cost_of(sometimes, *[(x, k < taken) for k in range(3)])
        assert cost.waits == 3 and cost.moved == pytest.approx(taken * x.nbytes + 3 * result, abs=SCALARS)


def test_a_run_of_fusions_is_one_launch_of_a_graph():
    def chain(x):
        for _ in range(6):
            x = lax.optimization_barrier(jnp.sin(x))
        return x

    cost = cost_of(chain, (TABLE,))
    assert (cost.launches, cost.nodes, cost.moved) == (1, 6, 12 * TABLE.nbytes)


@pytest.mark.parametrize(("dtype", "flops"), [(np.float32, 67e12), (np.float64, 34e12)])
def test_a_large_matrix_product_runs_at_the_published_rate(dtype, flops):
    x = np.ones((1024, 1024), dtype)
    cost = cost_of(lambda a, b: a @ b, (x, x))
    assert cost.moved == 3 * x.nbytes and cost.busy == pytest.approx(2 * 1024**3 / flops)


def test_transfers_and_memory_are_counted_and_the_results_are_right():
    with Recording().running() as recorded:
        result = Kernel(lambda x, y: {"sum": x + y})(upload(TABLE), TABLE)
        waits = recorded.waits
        assert (download(result)["sum"] == 2).all()
    assert (recorded.transfers, recorded.transferred, recorded.waits) == (3, 3 * TABLE.nbytes, waits + 1)
    (variant,) = recorded.calls
    assert variant.program(H100).new_bytes == TABLE.nbytes and recorded.peak_bytes(H100) >= 2 * TABLE.nbytes
