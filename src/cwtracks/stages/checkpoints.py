"""Save a job's checkpoint at intervals and when the job is told to stop, and read it again."""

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
    """Yield a function that the job must call at every point where its work can be saved.

    That function calls `save` if so many `minutes` have passed since the last time. After SIGTERM or SIGINT it saves
    and then ends the process. Its argument says how far the job has come, for the log.

    The work is saved at the end too, because Snakemake deletes the output of a job whose end it did not see.
    """
    last_saved = time.monotonic()

    def save_if_due(where: str) -> None:
        nonlocal last_saved
        if stops or time.monotonic() - last_saved >= 60 * minutes:
            save()
            last_saved = time.monotonic()
        if stops:
            print(f"{STOPPED} {where}; the checkpoint is saved", file=sys.stderr)
            raise SystemExit(128 + stops[0])

    with _deferred_stops() as stops:
        yield save_if_due
        save()


@contextmanager
def _deferred_stops() -> Iterator[list[int]]:
    """Yield a list that collects SIGTERM and SIGINT. They no longer end the process, so that it has time to save."""
    stops: list[int] = []
    before = {n: signal.signal(n, lambda number, _: stops.append(number)) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def try_resume(files: Files, checkpoint: Path, read: Callable[[], Saved]) -> Saved | None:
    """Return what `read` gets from the checkpoint, or None if the checkpoint is missing, damaged or stale."""
    if not files.may_reuse(checkpoint):
        return None
    try:
        return read()
    except InputError:
        log.warning("%s is damaged or from other settings, so it is not used", checkpoint)
        return None
