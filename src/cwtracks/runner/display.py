"""What a launch shows on the terminal: a progress bar for each stage, and failures as they happen."""

import io
import logging
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TaskID, TextColumn
from rich.text import Text
from snakemake_interface_logger_plugins.common import LogEvent

from cwtracks.stages import pipeline
from cwtracks.store.logs import NO_OUTPUT, error_in

ALL = "all jobs"
LINE_SECONDS = 60  # If the output is no terminal, lines of progress replace the bars, about this far apart.
# The keys are the beginnings of Snakemake's messages, and the values are what we print instead.
REWORDED = {
    "Nothing to be done": "Nothing to be done: what was asked for is up to date.",
    "Will exit after": "Starting no more jobs, and waiting for those that run.",
    "Trying to restart": "That job will be tried again.",
}
INTERRUPTED = "Terminating processes"  # Snakemake's message after Ctrl-C
EXITING = "Exiting because a job"  # its message when a launch with failures ends
# Snakemake logs no error event for a job with missing output until the run ends, so its message is read instead.
MISSING_OUTPUT = re.compile(r"^Job (\d+) +completed successfully, but some output files are missing", re.MULTILINE)
PASSED_ON = ("SLURM run ID", "Considering only batch")  # These messages are printed as they are.
# These messages only repeat a failure that has already been shown.
REPEATS = ("RuleException:\nCalledProcessError", EXITING, "WorkflowError:\nAt least one job did not")


class _ErrorIgnoringStream(io.TextIOWrapper):
    """A stream that ignores write errors.

    A closed terminal or a full disk would otherwise end the launch, and Snakemake would cancel all its jobs.
    """

    def write(self, text: str) -> int:
        with suppress(OSError):
            super().write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            super().flush()

    def close(self) -> None:
        with suppress(OSError):
            super().close()


class _Job(NamedTuple):
    """What the display keeps of a job that has started."""

    stage: str
    name: str
    is_local: bool  # A local job prints its own error on the terminal.
    logs: list[str]


class _NoteColumn(ProgressColumn):
    """The last column of the bars: a stage's running and failed jobs, or the elapsed time in the bar of all jobs."""

    def render(self, task: Task) -> Text:
        if task.description == ALL:
            return Text(str(timedelta(seconds=int(task.finished_time or task.elapsed or 0))))
        return Text(task.fields["note"])


class Display(logging.Filter):
    """A filter on Snakemake's logger that redirects its messages to the file `log`, and shows progress instead."""

    def __init__(self, console: Console, log: TextIO, quiet: bool) -> None:
        super().__init__()
        self._console, self._log, self._quiet = console, log, quiet
        self.bars = Progress(
            TextColumn("{task.description}"),
            BarColumn(30),
            TextColumn("{task.completed:,.0f}/{task.total:,.0f}", justify="right"),
            _NoteColumn(),
            console=console,
            disable=quiet or not console.is_interactive,
            redirect_stdout=False,
            refresh_per_second=2,
        )
        self._tasks: dict[str, TaskID] = {}  # the bar of each stage, and that of all jobs
        self._running: dict[int, _Job] = {}  # by Snakemake's job id
        self._failed: dict[int, _Job] = {}
        self._progress_printed_at, self._lock = time.monotonic(), threading.RLock()

    def filter(self, record: logging.LogRecord) -> bool:
        """Point Snakemake's terminal handler at the log file, update the display, and let every record through."""
        handlers: list[Any] = logging.getLogger(record.name).handlers
        for handler in (x for x in handlers if x.name == "DefaultStreamHandler"):
            handler.stream, handler.nocolor = self._log, True
            for handler_filter in handler.filters:  # --quiet applies to the terminal, and the log file stays complete.
                handler_filter.quiet = set()
            with self._lock:
                self._read(record)
        return True

    def say(self, text: str) -> None:
        """Print `text` exactly as it is, above the bars."""
        self._console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def _read(self, record: Any) -> None:
        """Update the bars from one record of Snakemake's log, and print the record if the user needs to see it."""
        event, text = getattr(record, "event", None), str(record.getMessage())
        if event == LogEvent.RUN_INFO:
            self._begin(record.stats)
        elif event == LogEvent.JOB_INFO and record.rule_name in self._tasks:
            name = " ".join((record.rule_name, *record.wildcards.values()))
            self._running[record.jobid] = _Job(record.rule_name, name, record.local, record.log)
            self._failed.pop(record.jobid, None)
            self._update(record.rule_name)
        elif event == LogEvent.JOB_FINISHED and record.job_id in self._running:
            self._finish(self._running.pop(record.job_id).stage)
        elif text.startswith(INTERRUPTED):
            self._running.clear()  # Jobs that the user interrupts must not be shown as failures.
            self.bars.live.stop()
            self.say("Stopping the jobs.")
        elif event == LogEvent.JOB_ERROR:
            if record.jobid in self._running:  # Snakemake reports each failure again at the end
                self._fail(record.jobid, record.rule_msg, record.log)
        elif (missing := MISSING_OUTPUT.search(text)) and int(missing[1]) in self._running:
            self._fail(int(missing[1]), NO_OUTPUT, self._running[int(missing[1])].logs)
        elif text.startswith(REPEATS) and self._tasks:
            if text.startswith(EXITING):
                self.bars.live.stop()  # The list of failures follows, and belongs below the bars.
        elif record.levelno >= logging.WARNING or (text.startswith(PASSED_ON) and not self._quiet):
            self.say(text)
        elif not self._quiet:
            for start in filter(text.startswith, REWORDED):
                self.say(REWORDED[start])

    def _begin(self, jobs: dict[str, int]) -> None:
        """Start the bars, given the number of jobs that each rule will run."""
        counts = {stage.name: jobs[stage.name] for stage in pipeline.STAGES if stage.name in jobs}
        total = sum(counts.values())
        self._tasks = {name: self.bars.add_task(name, total=n, note="") for name, n in (counts | {ALL: total}).items()}
        if not self._quiet:
            self.say(f"Running {total:,} job{'s' * (total != 1)}. Snakemake's log: {self._log.name}")
        self.bars.start()

    def _finish(self, stage: str) -> None:
        """Count one more finished job of this stage."""
        self._update(stage, advance=1)
        self.bars.advance(self._tasks[ALL])
        task, now = self.bars.tasks[self._tasks[stage]], time.monotonic()
        # Where there are no bars, a line is printed now and then, and when the stage ends.
        if self.bars.disable and not self._quiet and (task.finished or now - self._progress_printed_at > LINE_SECONDS):
            self.say(f"{stage}: {task.completed:,.0f} of {task.total:,.0f} jobs done")
            self._progress_printed_at = now

    def _fail(self, job_id: int, cause: str | None, logs: list[str]) -> None:
        """Count a job as failed, and print the scheduler's `cause` or the log's error, unless the job printed it."""
        job = self._failed[job_id] = self._running.pop(job_id)
        self._update(job.stage)
        logged_error = error_in(Path(logs[0]))  # This is empty if the log lies in a bucket.
        # The scheduler's cause comes first, since the log may be an earlier attempt's.
        if not (logged_error and job.is_local):
            cause = (cause or logged_error or "The job failed or was killed.").strip()
            self.say(f"Error in {job.name}: {cause} Log: {', '.join(logs)}")

    def _update(self, stage: str, advance: int = 0) -> None:
        """Advance a stage's bar, and refresh its counts of running and failed jobs."""
        states = {"running": self._running, "failed": self._failed}
        counts = {state: sum(job.stage == stage for job in jobs.values()) for state, jobs in states.items()}
        note = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
        self.bars.update(self._tasks[stage], advance=advance, note=note)


@contextmanager
def displayed(log: Path, quiet: bool) -> Iterator[TextIO]:
    """Show a `Display` in place of Snakemake's messages, and yield the open file `log` that receives them."""
    log.parent.mkdir(parents=True, exist_ok=True)
    logger = logging.getLogger("snakemake.logging")
    with ExitStack() as stack:
        # The bars go to a copy of standard error (descriptor 2), because `_relayed` redirects the original.
        terminal = stack.enter_context(_ErrorIgnoringStream(os.fdopen(os.dup(2), "wb"), errors="replace"))
        file = stack.enter_context(_ErrorIgnoringStream(log.open("ab"), encoding="utf-8", errors="replace"))
        display = Display(Console(file=terminal), file, quiet)
        if not display.bars.disable:
            stack.enter_context(_relayed(display, terminal))
        stack.callback(display.bars.live.stop)
        logger.addFilter(display)
        stack.callback(logger.removeFilter, display)
        yield file


@contextmanager
def _relayed(display: Display, terminal: TextIO) -> Iterator[None]:
    """Pipe this process's standard error through the display.

    Local jobs write to that stream too, and the bars would otherwise be drawn over their lines.
    """
    source, sink = os.pipe()

    def relay() -> None:
        with os.fdopen(source, errors="replace") as lines:
            for line in lines:
                display.say(line.rstrip("\n"))

    # Descriptor 2 is standard error. It leads into the pipe until the `finally` below restores it.
    os.dup2(sink, 2)
    os.close(sink)
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield
    finally:
        os.dup2(terminal.fileno(), 2)
        thread.join(timeout=1)  # A job that is still saving its checkpoint keeps the pipe open.
