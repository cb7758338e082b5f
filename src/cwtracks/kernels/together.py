"""Many tasks at once, each written as if it were alone, whose calls of a kernel are made as one.

A task runs until it calls a `Pooled` function, and waits there. When all wait, the call that most of them want is made.
"""

from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from greenlet import getcurrent, greenlet

from cwtracks.kernels.calls import Kernel, download, padded
from cwtracks.kernels.device import gpu_bytes
from cwtracks.kernels.loops import each_of

GPU_TASKS, GPU_ITEMS, FEWEST_ITEMS = 256, 16, 5  # that run at once, that a call takes, and that are worth one
# Of data: up to about 17,000 SFTs. With 10,000, the quick way saves 12 s of compiling and costs 2 ms a candidate.
QUICK_BYTES = 60e6
ITEM_SHARE = 1 / 4  # of a GPU's memory, for all the items of a call

Result = TypeVar("Result")


class Pooled:
    """Of a `function(shared, own, **fixed)`. Calls are pooled if they have the same objects in `shared`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        def many(shared: tuple[Any, ...], own: Any, count: Any, **fixed: Any) -> Any:
            return each_of(lambda item: function(shared, item, **fixed), own, count, len(jax.tree.leaves(own)[0]))

        many.__name__, many.__module__ = function.__name__, function.__module__
        self.kernel = Kernel(many, quick_below=QUICK_BYTES)

    def __call__(self, room: int, shared: tuple[Any, ...], own: Any, on_device: bool = False, **fixed: Hashable) -> Any:
        """`on_device` leaves the results of all `room` items there, and gives them with the place of this one's."""
        request, task = Request(self, room, shared, own, on_device, fixed), getcurrent()
        return task.wait(request) if isinstance(task, Task) else _answers([request])[0]


class Request(NamedTuple):
    pooled: Pooled
    room: int
    shared: tuple[Any, ...]
    own: Any
    on_device: bool
    fixed: dict[str, Hashable]


class Task(greenlet):
    request: Request | None = None  # none while it waits for its turn
    key: Hashable = None
    result: Any = None

    def wait(self, request: Request | None) -> Any:
        self.request = request
        self.key = request and (request.pooled, *map(id, request.shared), *request.fixed.values())
        assert self.parent is not None
        return self.parent.switch()

    def resume(self, *answer: Any) -> None:
        self.result = self.switch(*answer)


def items_at_once(bytes_each: float) -> int:
    """The `room` of a call. A core is busy enough with one."""
    memory = gpu_bytes()
    return int(np.clip(memory * ITEM_SHARE / bytes_each, 1, GPU_ITEMS)) if memory else 1


def await_turn() -> None:
    """In a task, wait until the results of all before it have been taken."""
    if isinstance(task := getcurrent(), Task):
        task.wait(None)


def together(jobs: Iterable[Callable[[], Result]]) -> Generator[Result, None, None]:
    """Their results, in order. Closing it drops those that have begun."""
    tasks = deque[Task]()
    try:
        yield from _in_order(iter(jobs), tasks)
    finally:
        for task in tasks:
            task.throw()  # a task that waits is never collected, and holds the band's data


def _in_order(left: Iterator[Callable[[], Result]], tasks: deque[Task]) -> Iterator[Result]:
    width = GPU_TASKS if gpu_bytes() else 1
    while True:
        for job in islice(left, width - len(tasks)):
            tasks.append(Task(job))
            tasks[-1].resume()
        if not tasks:
            return
        while tasks and tasks[0].dead:
            yield tasks.popleft().result
        if tasks and tasks[0].request is None:
            tasks[0].resume(None)
        elif tasks:
            groups: dict[Hashable, list[tuple[Task, Request]]] = {}
            for task in tasks:
                if task.request and not task.dead:
                    groups.setdefault(task.key, []).append((task, task.request))
            group = max(groups.values(), key=len)
            served, requests = zip(*group[: group[0][1].room], strict=True)
            for task, answer in zip(served, _answers(list(requests)), strict=True):
                task.resume(answer)


def _answers(requests: list[Request]) -> list[Any]:
    pooled, room, shared, own, on_device, fixed = requests[0]
    count = len(requests)
    if not on_device and count < min(room, FEWEST_ITEMS):
        return [_answers([request._replace(room=1)])[0] for request in requests]
    leaves = zip(*(jax.tree.leaves(request.own) for request in requests), strict=True)
    items = jax.tree.unflatten(jax.tree.structure(own), map(np.array, leaves))
    results = pooled.kernel(shared, padded(items, room), count, **fixed)
    if on_device:
        return [(results, k) for k in range(count)]
    arrays, structure = jax.tree.flatten(download(results, count / room))
    # Copies, so that one task's answer does not keep all of them in memory.
    return [jax.tree.unflatten(structure, (x[k].copy() if count > 1 else x[k] for x in arrays)) for k in range(count)]
