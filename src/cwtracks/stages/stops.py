"""Signals that end a job."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_stops() -> Iterator[list[int]]:
    """Note TERM and INT instead of dying of them, so that there is time to save."""
    stops: list[int] = []
    before = {n: signal.signal(n, lambda number, _: stops.append(number)) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
