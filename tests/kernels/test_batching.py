import gc
import weakref
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from cwtracks.kernels import device, tally
from cwtracks.kernels.batching import BatchedKernel, await_turn, run_batched

SHARED = (np.float64(3),)


@BatchedKernel
def collatz(shared, n):
    return n % 2 * (shared[0].astype(int) * n + 1) + (1 - n % 2) * (n // 2)


def steps_to_one(n):
    return 0 if n == 1 else 1 + steps_to_one(collatz(16, SHARED, np.int64(n)))


def test_tasks_of_any_length_share_calls_and_end_in_order():
    with device.sized_for(2**34), tally.counting() as counts:
        found = list(run_batched(partial(steps_to_one, n) for n in [*range(1, 11)] * 16))
    assert found == [0, 1, 7, 2, 5, 8, 16, 3, 19, 6] * 16
    assert len(counts.calls) < sum(found) / 8


def test_a_task_that_awaits_its_turn_goes_on_only_after_the_results_before_it():
    seen = []

    def task(n):
        steps_to_one(n)
        await_turn()
        seen.append(f"turn of {n}")
        return n

    with device.sized_for(2**34):
        for n in run_batched(partial(task, n) for n in (9, 2, 6, 3)):
            seen.append(n)
            if n == 2:
                break
    assert seen == ["turn of 9", 9, "turn of 2", 2]


def test_tasks_that_are_dropped_let_go_of_their_data():
    held = []

    def task(n):
        data = np.zeros(1)
        held.append(weakref.ref(data))
        return steps_to_one(n)

    with device.sized_for(2**34), closing(run_batched(partial(task, n) for n in (2, 7, 9))) as results:
        assert next(results) == 1 and held[2]() is not None
    gc.collect()
    assert [ref() for ref in held] == [None] * 3


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError), device.sized_for(2**34):
        list(run_batched([partial(steps_to_one, 7), lambda: steps_to_one(4) / 0]))
