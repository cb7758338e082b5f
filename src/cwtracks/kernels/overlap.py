"""Let the host prepare the next call of a kernel while a GPU works on the present one.

JAX's asynchronous dispatch cannot do this for us. The thread that calls a kernel waits at every loop whose count is not
static, because the host must read the loop's condition. So a second thread is needed.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from cwtracks.kernels.device import first_device

Item = TypeVar("Item")
_END: Any = object()


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the `items`. With a GPU, a second thread works out the next one while the caller uses the present one.

    An error in that thread is raised in the place of its item. On a CPU nothing is gained, so no thread is started.
    """
    return _one_ahead(iter(items)) if first_device().platform != "cpu" else iter(items)


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    with ThreadPoolExecutor(max_workers=1) as thread:
        coming = thread.submit(next, items, _END)
        while (item := coming.result()) is not _END:
            coming = thread.submit(next, items, _END)
            yield item
