"""A count of what the kernels do, for benchmarks/gpu_counts.py and the tests. It costs nothing while off."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax


@dataclass
class Call:
    kernel: Any
    seconds: float = 0.0
    device_bytes: int = 0  # of all arrays that were alive, and the call's own workspace
    steps: int = 0  # of the loops that do the work
    useful: float = 0.0  # work, in the kernel's own unit
    done: float = 0.0  # the same with the padding

    @property
    def padding(self) -> float:
        return self.done / self.useful if self.useful else 1.0


@dataclass
class Tally:
    calls: list[Call] = field(default_factory=list)
    moved: float = 0.0  # bytes, to and from the device
    unused: float = 0.0  # those of them that were padding
    aside: float = 0.0  # seconds of compiling and of counting

    @property
    def bytes_per_used(self) -> float:
        return self.moved / (self.moved - self.unused)


_open: list[Tally] = []


def current() -> Tally | None:
    return _open[-1] if _open else None


@contextmanager
def counting() -> Iterator[Tally]:
    _open.append(Tally())
    try:
        yield _open[-1]
    finally:
        _open.pop()


def note_bytes(moved: float = 0, unused: float = 0) -> None:
    if tally := current():
        tally.moved += moved
        tally.unused += unused


def note_work(useful: Any, done: Any, steps: Any = 0) -> None:
    """From within a kernel, since only the device knows how far its loops go."""

    def add(useful: Any, done: Any, steps: Any) -> None:
        call = _open[-1].calls[-1]
        call.useful += float(useful)
        call.done += float(done)
        call.steps += int(steps)

    if current():
        jax.debug.callback(add, useful, done, steps)
