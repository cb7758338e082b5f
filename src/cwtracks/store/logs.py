"""Read from a job's log how the job ended."""

import os
from pathlib import Path

# A job's final message begins with one of these.
ERROR, STOPPED, DONE = "Error: ", "Stopped by a signal", "Job finished"
NO_OUTPUT = (
    "The job ended, but its output did not appear. If it ran on another machine, check that both see the output folder "
    "and raise --latency-wait. Run again."
)
TAIL_BYTES = 8192  # Only so much of the end of a log is read.


def final_message(log: Path) -> str:
    """Return the job's final message, or an empty string if it still runs, never started or was killed outright."""
    try:
        with log.open("rb") as file:
            # The inner `seek` returns the size of the file.
            file.seek(max(0, file.seek(0, os.SEEK_END) - TAIL_BYTES))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    return next((line for line in reversed(lines) if line.startswith((ERROR, STOPPED, DONE))), "")


def error_in(log: Path) -> str:
    """Return the error with which the job ended, or an empty string if it wrote none."""
    message = final_message(log)
    return message.removeprefix(ERROR) if message.startswith(ERROR) else ""


def record_failure(log: Path, cause: str = "") -> str:
    """Return the error of a job that is known to have failed, and add it to the log unless the job wrote it itself.

    `cause` is the scheduler's explanation. It takes precedence, since the log may be that of an earlier attempt.
    """
    if cause:
        error = cause
    elif logged_error := error_in(log):
        return logged_error
    elif final_message(log).startswith(STOPPED):
        error = "The job was cancelled or ran out of time. Run again."
    elif final_message(log) == DONE:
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
