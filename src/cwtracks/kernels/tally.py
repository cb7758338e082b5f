"""Counts of the kernels' calls, work and traffic, which show without a GPU how well one would be used.

Only the tests keep such a tally. Outside `counting`, nothing is counted or compiled in.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax


@dataclass
class Call:
    """The counts of one call of a kernel."""

    kernel: Any
    seconds: float = 0.0
    device_bytes: int = 0  # all arrays that were alive on the device, with the call's temporaries and results
    steps: int = 0  # the number of steps in the loops that do the work
    useful: float = 0.0  # the work on real items, in a unit that the kernel chooses
    done: float = 0.0  # the work on real items and on padding

    @property
    def padding(self) -> float:
        """The work done over the work needed, so that one means no waste."""
        return self.done / self.useful if self.useful else 1.0


@dataclass
class Tally:
    """All that was counted within one `counting` block."""

    calls: list[Call] = field(default_factory=list)
    moved: float = 0.0  # bytes that went to or from the device
    unused: float = 0.0  # the part of `moved` that was padding
    aside: float = 0.0  # seconds that went on compiling and on keeping the tally

    @property
    def bytes_per_used(self) -> float:
        """The bytes moved over the bytes needed, so that one means no waste."""
        return self.moved / (self.moved - self.unused)


_open: list[Tally] = []


def current() -> Tally | None:
    """Return the tally of the innermost `counting` block, or None outside any."""
    return _open[-1] if _open else None


@contextmanager
def counting() -> Iterator[Tally]:
    """Yield a new tally, which counts every call and transfer until the block ends."""
    _open.append(Tally())
    try:
        yield _open[-1]
    finally:
        _open.pop()


def note_bytes(moved: float = 0, unused: float = 0) -> None:
    """Count bytes that `moved` to or from the device, and those among them that were `unused` padding."""
    if tally := current():
        tally.moved += moved
        tally.unused += unused


def note_work(useful: Any, done: Any, steps: Any = 0) -> None:
    """Add to the counts of the `Call` that is running.

    This is called inside a kernel, since only the device knows how far the loops go.
    """

    def add(useful: Any, done: Any, steps: Any) -> None:
        call = _open[-1].calls[-1]
        call.useful += float(useful)
        call.done += float(done)
        call.steps += int(steps)

    if current():
        jax.debug.callback(add, useful, done, steps)  # Each run of the kernel calls `add` on the host.
