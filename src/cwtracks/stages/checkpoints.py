"""Checkpoints: when they are saved, and the signals that end a job."""

import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from cwtracks.errors import InputError
from cwtracks.stages.base import Files
from cwtracks.store.logs import STOPPED

log = logging.getLogger(__name__)
Saved = TypeVar("Saved")


@contextmanager
def checkpointed(save: Callable[[], None], minutes: float) -> Iterator[Callable[[str], None]]:
    """Gives a function to call, with how far the job has come, wherever it could be saved.

    The job is saved at its end too, because Snakemake deletes the output of a job whose end it did not see.
    """
    saved = time.monotonic()

    def tick(where: str) -> None:
        nonlocal saved
        if stops or time.monotonic() - saved >= 60 * minutes:
            save()
            saved = time.monotonic()
        if stops:
            print(f"{STOPPED} {where}; the checkpoint is saved", file=sys.stderr)
            raise SystemExit(128 + stops[0])

    with _deferred_stops() as stops:
        yield tick
        save()


@contextmanager
def _deferred_stops() -> Iterator[list[int]]:
    """Note TERM and INT instead of dying of them, so that there is time to save."""
    stops: list[int] = []
    before = {n: signal.signal(n, lambda number, _: stops.append(number)) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def resumed(files: Files, checkpoint: Path, read: Callable[[], Saved]) -> Saved | None:
    if not files.may_reuse(checkpoint):
        return None
    try:
        return read()
    except InputError:
        log.warning("%s is damaged or from other settings, so it is not used", checkpoint)
        return None
