"""What a job's log says of its end."""

import os
from pathlib import Path

ERROR, STOPPED, DONE = "Error: ", "Stopped by a signal", "Job finished"
NO_OUTPUT = (
    "The job ended, but its output did not appear. If it ran on another machine, check that both see the output folder "
    "and raise --latency-wait. Run again."
)
TAIL_BYTES = 8192


def last_word(log: Path) -> str:
    """The line with which the job ended. Empty if it runs, never started, or was killed outright."""
    try:
        with log.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return next((line for line in reversed(lines) if line.startswith((ERROR, STOPPED, DONE))), "")


def error_in(log: Path) -> str:
    """The error with which the job ended, if it wrote one."""
    word = last_word(log)
    return word.removeprefix(ERROR) if word.startswith(ERROR) else ""


def record_failure(log: Path, cause: str = "") -> str:
    """The error of a job that is known to have failed, which is added to its log if the job could not write it.

    `cause` is the scheduler's, and outranks a log that may be an earlier attempt's.
    """
    if cause:
        error = cause
    elif own := error_in(log):
        return own
    elif last_word(log).startswith(STOPPED):
        error = "The job was cancelled or ran out of time. Run again."
    elif last_word(log) == DONE:
        error = NO_OUTPUT
    else:
        error = "The job left no message: it was killed, never started, or ran out of memory or disk. Run again."
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a", encoding="utf-8") as file:
            file.write(f"\n{ERROR}{error}\n")
    except OSError as failure:
        error += f" Its log cannot be written ({failure.strerror})."
    return error
