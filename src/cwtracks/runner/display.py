"""What a run shows on the terminal: the progress of each stage, and failures as they happen."""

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
LINE_SECONDS = 60  # between the lines of an unfinished stage, where the output is a file
# Snakemake's messages, by how they begin.
NEWS = {
    "Nothing to be done": "Nothing to be done: what was asked for is up to date.",
    "Will exit after": "Starting no more jobs, and waiting for those that run.",
    "Trying to restart": "That job will be tried again.",
}
INTERRUPTED = "Terminating processes"
# Snakemake logs no event for such a job until the run ends.
MISSING_OUTPUT = re.compile(r"^Job (\d+) +completed successfully, but some output files are missing", re.MULTILINE)
PASSED_ON = ("SLURM run ID", "Considering only batch")
ECHOES = ("RuleException:\nCalledProcessError", "Exiting because a job", "WorkflowError:\nAt least one job did not")


class _Forgiving(io.TextIOWrapper):
    """A closed terminal or a full disk must not end a run: Snakemake would cancel all its jobs."""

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
    stage: str
    name: str
    is_local: bool  # so it prints its own error
    logs: list[str]


class _Note(ProgressColumn):
    def render(self, task: Task) -> Text:
        if task.description == ALL:
            return Text(str(timedelta(seconds=int(task.finished_time or task.elapsed or 0))))
        return Text(task.fields["note"])


class Display(logging.Filter):
    """Sees all that Snakemake logs, and sends the lines that it would have printed to a `log` instead."""

    def __init__(self, console: Console, log: TextIO, quiet: bool) -> None:
        super().__init__()
        self._console, self._log, self._quiet = console, log, quiet
        self.bars = Progress(
            TextColumn("{task.description}"),
            BarColumn(30),
            TextColumn("{task.completed:,.0f}/{task.total:,.0f}", justify="right"),
            _Note(),
            console=console,
            disable=quiet or not console.is_interactive,
            redirect_stdout=False,
            refresh_per_second=2,
        )
        self._tasks: dict[str, TaskID] = {}
        self._running: dict[int, _Job] = {}
        self._failed: dict[int, _Job] = {}
        self._printed, self._lock = time.monotonic(), threading.RLock()

    def filter(self, record: logging.LogRecord) -> bool:
        handlers: list[Any] = logging.getLogger(record.name).handlers
        for handler in (x for x in handlers if x.name == "DefaultStreamHandler"):
            handler.stream, handler.nocolor = self._log, True
            for own in handler.filters:  # --quiet is for the terminal
                own.quiet = set()
            with self._lock:
                self._read(record)
        return True

    def say(self, text: str) -> None:
        self._console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def _read(self, record: Any) -> None:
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
            self._running.clear()  # so that their end is not taken for a failure
            self.bars.live.stop()
            self.say("Stopping the jobs.")
        elif event == LogEvent.JOB_ERROR:
            if record.jobid in self._running:  # Snakemake reports each failure again at the end
                self._fail(record.jobid, record.rule_msg, record.log)
        elif (missing := MISSING_OUTPUT.search(text)) and int(missing[1]) in self._running:
            self._fail(int(missing[1]), NO_OUTPUT, self._running[int(missing[1])].logs)
        elif text.startswith(ECHOES) and self._tasks:
            if text.startswith(ECHOES[1]):
                self.bars.live.stop()  # so that the list of failures comes below the bars
        elif record.levelno >= logging.WARNING or (text.startswith(PASSED_ON) and not self._quiet):
            self.say(text)
        elif not self._quiet:
            for start in filter(text.startswith, NEWS):
                self.say(NEWS[start])

    def _begin(self, jobs: dict[str, int]) -> None:
        counts = {stage.name: jobs[stage.name] for stage in pipeline.STAGES if stage.name in jobs}
        total = sum(counts.values())
        self._tasks = {name: self.bars.add_task(name, total=n, note="") for name, n in (counts | {ALL: total}).items()}
        if not self._quiet:
            self.say(f"Running {total:,} job{'s' * (total != 1)}. Snakemake's log: {self._log.name}")
        self.bars.start()

    def _finish(self, stage: str) -> None:
        self._update(stage, advance=1)
        self.bars.advance(self._tasks[ALL])
        task, now = self.bars.tasks[self._tasks[stage]], time.monotonic()
        if self.bars.disable and not self._quiet and (task.finished or now - self._printed > LINE_SECONDS):
            self.say(f"{stage}: {task.completed:,.0f} of {task.total:,.0f} jobs done")
            self._printed = now

    def _fail(self, number: int, cause: str | None, logs: list[str]) -> None:
        job = self._failed[number] = self._running.pop(number)
        self._update(job.stage)
        own = error_in(Path(logs[0]))  # empty for a log in a bucket
        # The scheduler's cause comes first, since the log may be an earlier attempt's.
        if not (own and job.is_local):
            cause = (cause or own or "The job failed or was killed.").strip()
            self.say(f"Error in {job.name}: {cause} Log: {', '.join(logs)}")

    def _update(self, stage: str, advance: int = 0) -> None:
        states = {"running": self._running, "failed": self._failed}
        counts = {state: sum(job.stage == stage for job in jobs.values()) for state, jobs in states.items()}
        note = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
        self.bars.update(self._tasks[stage], advance=advance, note=note)


@contextmanager
def displayed(log: Path, quiet: bool) -> Iterator[TextIO]:
    """Gives the open `log`."""
    log.parent.mkdir(parents=True, exist_ok=True)
    logger = logging.getLogger("snakemake.logging")
    with ExitStack() as stack:
        terminal = stack.enter_context(_Forgiving(os.fdopen(os.dup(2), "wb"), errors="replace"))
        file = stack.enter_context(_Forgiving(log.open("ab"), encoding="utf-8", errors="replace"))
        display = Display(Console(file=terminal), file, quiet)
        if not display.bars.disable:
            stack.enter_context(_relayed(display, terminal))
        stack.callback(display.bars.live.stop)
        logger.addFilter(display)
        stack.callback(logger.removeFilter, display)
        yield file


@contextmanager
def _relayed(display: Display, terminal: TextIO) -> Iterator[None]:
    """Jobs share this process's standard error, and the bars would be drawn over what they write to it."""
    source, sink = os.pipe()

    def relay() -> None:
        with os.fdopen(source, errors="replace") as lines:
            for line in lines:
                display.say(line.rstrip("\n"))

    os.dup2(sink, 2)
    os.close(sink)
    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield
    finally:
        os.dup2(terminal.fileno(), 2)
        thread.join(timeout=1)  # a job that is still saving keeps the pipe open
