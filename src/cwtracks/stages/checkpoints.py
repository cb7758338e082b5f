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
from cwtracks.stages.base import Files, Job
from cwtracks.store.layout import checkpoint_of
from cwtracks.store.logs import STOPPED

log = logging.getLogger(__name__)
Saved = TypeVar("Saved")


@contextmanager
def checkpointed(job: Job, files: Files, save: Callable[[Path, str], None]) -> Iterator[Callable[[str], None]]:
    """Keep a checkpoint while the block runs, and write the job's output when it ends.

    `save(path, kind)` must write the work so far, and serves for both files. The block gets a function, which it must
    call at every point where its work can be saved, with a phrase for the log that says how far it has come. That
    function saves the checkpoint every `search.checkpoint_minutes`. After SIGTERM or SIGINT it saves it and exits.
    """
    kind, minutes = job.kinds[0], job.campaign.config.search.checkpoint_minutes
    checkpoint, last_saved = checkpoint_of(files.outputs[kind]), time.monotonic()

    def save_if_due(where: str) -> None:
        nonlocal last_saved
        if stops or time.monotonic() - last_saved >= 60 * minutes:
            save(checkpoint, "checkpoint")
            last_saved = time.monotonic()
        if stops:
            print(f"{STOPPED} {where}; the checkpoint is saved", file=sys.stderr)
            raise SystemExit(128 + stops[0])  # By convention, a process that signal n ends has the status 128 + n.

    with _deferred_stops() as stops:
        yield save_if_due
        # Snakemake deletes the output of a job whose end it did not see. The checkpoint then still has all the work.
        save(checkpoint, "checkpoint")
    save(files.outputs[kind], kind)


@contextmanager
def _deferred_stops() -> Iterator[list[int]]:
    """Yield a list that collects SIGTERM and SIGINT. They no longer end the process, so that it has time to save."""
    stops: list[int] = []
    # `signal.signal` installs a handler and returns the earlier one, which is put back at the end.
    before = {n: signal.signal(n, lambda number, _: stops.append(number)) for n in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield stops
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def try_resume(job: Job, files: Files, read: Callable[[Path], Saved]) -> Saved | None:
    """Return what `read` gets from the job's checkpoint, or None if that is missing, damaged or stale."""
    checkpoint = checkpoint_of(files.outputs[job.kinds[0]])
    try:
        return read(checkpoint) if files.may_reuse(checkpoint) else None
    except InputError:
        log.warning("%s is damaged or from other settings, so it is not used", checkpoint)
        return None
