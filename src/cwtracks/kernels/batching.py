"""Batch the kernel calls of many tasks, each of which is written as if it ran alone.

The follow-up of one candidate makes many small calls, and decides after each what to do next. One such call cannot keep
a GPU busy. So each candidate is a *task*: a coroutine, which runs until it calls a `BatchedKernel` and waits there.
When all tasks wait, the call that most of them want is made once for all of those. There are no threads, and on a CPU
the tasks simply run one after another.
"""

from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from greenlet import getcurrent, greenlet

from cwtracks.kernels.calls import Kernel, Result, download, padded
from cwtracks.kernels.device import gpu_bytes
from cwtracks.kernels.loops import each_of

# On a GPU, GPU_TASKS run at once, and a call serves at most GPU_ITEMS of them. Fewer requests than FEWEST_ITEMS are
# served one by one, since a call for them would be mostly padding.
GPU_TASKS, GPU_ITEMS, FEWEST_ITEMS = 256, 16, 5
# This is `Kernel`'s `quick_below`, and about 17,000 SFTs. With 10,000 SFTs the quick way saves 12 s of compiling, and
# costs 2 ms a candidate.
QUICK_BYTES = 60e6
ITEM_SHARE = 1 / 4  # The items of one call may take this share of a GPU's memory.


class BatchedKernel:
    """A decorator that makes a kernel of `function(shared, own, **fixed)`, whose calls by several tasks become one.

    `shared` holds what the tasks have in common, such as the data, and `own` the arrays of one task. Calls are batched
    if they have the very same objects in `shared`, and equal static arguments `fixed`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        def many(shared: tuple[Any, ...], own: Any, count: Any, **fixed: Any) -> Any:
            """Apply the function to the arrays of `count` tasks, stacked along the first axis of `own`, in one step."""
            return each_of(lambda item: function(shared, item, **fixed), own, count, step=len(jax.tree.leaves(own)[0]))

        many.__name__, many.__module__ = function.__name__, function.__module__
        self.kernel = Kernel(many, quick_below=QUICK_BYTES)

    def __call__(self, room: int, shared: tuple[Any, ...], own: Any, on_device: bool = False, **fixed: Hashable) -> Any:
        """Return the function's result for `own`, from a call that serves at most `room` tasks.

        With `on_device` nothing is downloaded. The result is then a pair: the results of the whole call, on the device,
        and the index of this task's among them. Outside a task the call is made at once.
        """
        request, task = Request(self, room, shared, own, on_device, fixed), getcurrent()
        return task.wait(request) if isinstance(task, Task) else _answers([request])[0]


class Request(NamedTuple):
    """The arguments of one task's call of a `BatchedKernel`."""

    batched: BatchedKernel
    room: int
    shared: tuple[Any, ...]
    own: Any
    on_device: bool
    fixed: dict[str, Hashable]


class Task(greenlet):
    """A job that can pause in the middle, while it waits for a kernel's result or for its turn."""

    request: Request | None = None  # This is None while the task is in `await_turn`.
    key: Hashable = None  # Requests with equal keys can share a call.
    result: Any = None

    def wait(self, request: Request | None) -> Any:
        """Pause this task and hand control back to `run_batched`. Return the answer with which it is resumed."""
        self.request = request
        # The shared objects are compared by identity, since they hold large arrays. With no request the key is None.
        self.key = request and (request.batched, *map(id, request.shared), *request.fixed.values())
        assert self.parent is not None
        return self.parent.switch()

    def resume(self, *answer: Any) -> None:
        """Run this task until it waits again or ends. Once it has ended, `result` is what its job returned."""
        # The first switch starts the job. A later one makes `answer` the value that `wait` returns.
        self.result = self.switch(*answer)


def items_at_once(bytes_each: float) -> int:
    """Return the `room` of a call whose items need `bytes_each`. On a CPU it is one, which keeps a core busy."""
    memory = gpu_bytes()
    return int(np.clip(memory * ITEM_SHARE / bytes_each, 1, GPU_ITEMS)) if memory else 1


def await_turn() -> None:
    """Wait until `run_batched` has yielded the results of all earlier tasks. Outside a task, do nothing."""
    if isinstance(task := getcurrent(), Task):
        task.wait(None)


def run_batched(jobs: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Run each of the `jobs` as a task, and yield their results in order. Closing the generator ends all tasks."""
    unstarted, tasks, most = iter(jobs), deque[Task](), GPU_TASKS if gpu_bytes() else 1
    try:
        while True:
            # Start jobs until there are `most` tasks. Each runs until it first waits.
            for job in islice(unstarted, most - len(tasks)):
                tasks.append(Task(job))
                tasks[-1].resume()
            if not tasks:
                return
            while tasks and tasks[0].dead:  # A greenlet is dead once its job has returned.
                yield tasks.popleft().result
            if tasks and tasks[0].request is None:  # The oldest task is in `await_turn`, and its turn has come.
                tasks[0].resume(None)
            elif tasks:
                _serve_largest_group(tasks)
    finally:
        for task in tasks:
            task.throw()  # Python never collects a waiting greenlet, which would keep the band's data in memory.


def _serve_largest_group(tasks: Iterable[Task]) -> None:
    """Make the call that most tasks wait for, for as many as it has room for, and let those tasks go on."""
    groups: dict[Hashable, list[tuple[Task, Request]]] = {}
    for task in tasks:
        if task.request and not task.dead:
            groups.setdefault(task.key, []).append((task, task.request))
    waiting, requests = zip(*max(groups.values(), key=len), strict=True)
    answers = _answers(list(requests[: requests[0].room]))
    for task, answer in zip(waiting, answers, strict=False):  # The tasks for which there was no room wait on.
        task.resume(answer)


def _answers(requests: list[Request]) -> list[Any]:
    """Call the kernel for `requests` that differ only in `own`, and return the answer to each."""
    batched, room, shared, _, on_device, fixed = requests[0]
    count = len(requests)
    if not on_device and count < min(room, FEWEST_ITEMS):
        return [_answers([request._replace(room=1)])[0] for request in requests]
    # Stack the tasks' own arrays along a new first axis.
    items = jax.tree.map(lambda *arrays: np.array(arrays), *(request.own for request in requests))
    results = batched.kernel(shared, padded(items, room), count, **fixed)
    if on_device:
        return [(results, k) for k in range(count)]
    arrays, structure = jax.tree.flatten(download(results, used=count / room))
    # Each answer is a copy, since a view would keep the results of the whole call in memory.
    return [jax.tree.unflatten(structure, (x[k].copy() if count > 1 else x[k] for x in arrays)) for k in range(count)]
