"""What a run shows, for the events that Snakemake logs. tests/workflow has real runs."""

import io
import logging
import os
import pty
import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
from rich.console import Console
from snakemake.exceptions import MissingOutputException, print_exception
from snakemake_interface_logger_plugins.common import LogEvent

from cwtracks.runner.display import Display, displayed
from cwtracks.store.logs import NO_OUTPUT


@pytest.fixture
def snakemake():
    logger, handler = logging.getLogger("snakemake.logging"), logging.StreamHandler()
    handler.name, level = "DefaultStreamHandler", logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    yield logger
    logger.removeHandler(handler)
    logger.setLevel(level)


def play(logger, job_log, is_local=False, cause="SLURM ended it: TIMEOUT."):
    """Two bands are prepared, and the search of one fails."""
    logger.info("Job stats", extra={"event": LogEvent.RUN_INFO, "stats": {"all": 1, "search": 1, "prepare": 2}})
    for job, stage in enumerate(("prepare", "prepare", "search")):
        started = {"event": LogEvent.JOB_INFO, "jobid": job, "rule_name": stage, "wildcards": {"band": "100.000"}}
        logger.info(f"rule {stage}", extra=started | {"local": is_local, "log": [str(job_log)]})
    for job in (0, 1):
        logger.info("Finished", extra={"event": LogEvent.JOB_FINISHED, "job_id": job})
    logger.warning("The queue is [bold]full")
    failed = {"event": LogEvent.JOB_ERROR, "jobid": 2, "log": [str(job_log)], "rule_msg": cause}
    for text in ("RuleException:\nCalledProcessError in file", "Exiting because a job execution failed."):
        logger.error("Error in rule", extra=failed)
        logger.error(text)


@pytest.mark.parametrize(
    ("last_word", "is_local", "cause", "error"),
    [
        ("Error: The disk is full.", False, None, "The disk is full."),
        ("Error: The disk is full.", True, None, None),  # which the job has printed itself
        ("Error: An earlier attempt's.", False, "SLURM refused it.", "SLURM refused it."),
        ("", True, None, "The job failed or was killed."),
    ],
)
def test_a_pipe_gets_finished_stages_warnings_and_each_failure_once(
    snakemake, tmp_path, capfd, last_word, is_local, cause, error
):
    (tmp_path / "job.log").write_text(last_word)
    with displayed(tmp_path / "logs" / "snakemake.log", quiet=False):
        play(snakemake, tmp_path / "job.log", is_local, cause)
        first, *rest = capfd.readouterr().err.splitlines()
    assert first == f"Running 3 jobs. Snakemake's log: {tmp_path / 'logs' / 'snakemake.log'}"
    errors = [f"Error in search 100.000: {error} Log: {tmp_path / 'job.log'}"] if error else []
    assert rest == ["prepare: 2 of 2 jobs done", "The queue is [bold]full", *errors]
    assert "rule prepare" in (tmp_path / "logs" / "snakemake.log").read_text()


def test_quiet_leaves_what_went_wrong(snakemake, tmp_path, capfd):
    with displayed(tmp_path / "snakemake.log", quiet=True):
        play(snakemake, tmp_path / "missing.log")
    assert [line.split()[0] for line in capfd.readouterr().err.splitlines()] == ["The", "Error"]


@contextmanager
def errors_to(descriptor):
    before = os.dup(2)
    os.dup2(descriptor, 2)
    try:
        yield
    finally:
        os.dup2(before, 2)
        os.close(before)


def test_a_terminal_gets_bars_and_what_a_job_prints(snakemake, tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    with errors_to(terminal), displayed(tmp_path / "snakemake.log", quiet=False):
        subprocess.run([sys.executable, "-c", "import os; os.write(2, b'Error from a job\\n')"], check=True)
        play(snakemake, tmp_path / "missing.log")
    os.write(terminal, b"<end>")
    shown = b""
    while not shown.endswith(b"<end>"):
        shown += os.read(screen, 1 << 16)
    for descriptor in (screen, terminal):
        os.close(descriptor)
    words = " ".join(re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]|[━╸╺]", "", shown.decode()).split())
    assert "Error from a job" in words and "prepare 2/2 search 0/1 1 failed all jobs 2/3" in words


def test_a_run_outlives_its_terminal(snakemake, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    with errors_to(writer), displayed(tmp_path / "snakemake.log", quiet=False):
        play(snakemake, tmp_path / "missing.log")
    os.close(writer)
    assert "Exiting because" in (tmp_path / "snakemake.log").read_text()


def test_jobs_that_the_user_stops_have_not_failed(snakemake, tmp_path, capfd):
    started = {"event": LogEvent.JOB_INFO, "jobid": 1, "rule_name": "search", "wildcards": {}, "local": True}
    started["log"] = []
    with displayed(tmp_path / "snakemake.log", quiet=False):
        snakemake.info("Job stats", extra={"event": LogEvent.RUN_INFO, "stats": {"search": 1}})
        snakemake.info("rule search", extra=started)
        snakemake.info("Terminating processes on user request, this might take some time.")
        snakemake.error("Error in rule", extra={"event": LogEvent.JOB_ERROR, "jobid": 1, "log": [], "rule_msg": None})
    assert capfd.readouterr().err.splitlines()[1:] == ["Stopping the jobs."]


def test_a_job_that_leaves_no_output_has_failed_at_once(snakemake, tmp_path):
    started = {"event": LogEvent.JOB_INFO, "jobid": 7, "rule_name": "search", "wildcards": {}, "local": True}
    shown = io.StringIO()
    display = Display(Console(file=shown), io.StringIO(), quiet=True)
    snakemake.addFilter(display)
    try:
        snakemake.info("Job stats", extra={"event": LogEvent.RUN_INFO, "stats": {"search": 2}})
        snakemake.info("rule search", extra=started | {"log": [str(tmp_path / "job.log")]})
        assert display.bars.tasks[0].fields["note"] == "1 running"
        print_exception(MissingOutputException("Missing files after 5 seconds", jobid=7))
    finally:
        snakemake.removeFilter(display)
    assert display.bars.tasks[0].fields["note"] == "1 failed"
    assert shown.getvalue() == f"Error in search: {NO_OUTPUT} Log: {tmp_path / 'job.log'}\n"
