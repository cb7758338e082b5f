"""SLURM's commands, each with a time limit."""

import os
import shlex
import signal
import subprocess
import threading
from contextlib import suppress
from typing import NamedTuple

COMMAND_SECONDS = 150  # sbatch itself tries for two minutes when the controller is busy
SLICE_SECONDS = 0.5  # between checks for an interrupt
FILTERS = ("SQUEUE_", "SACCT_", "SCANCEL_")  # Environment variables with these prefixes could hide jobs.


class CommandError(Exception):
    """A command failed or timed out. The message is what the command printed, if anything."""


class QueueEntry(NamedTuple):
    """What squeue says of one job."""

    state: str
    partition: str = ""
    reason: str = ""
    comment: str = ""


class Commands:
    """Runs SLURM's commands on the jobs of one launch, which all have the job name `name`.

    In the methods, an empty `cluster` means the local one.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.interrupt = threading.Event()  # Setting it kills the command that is running.

    def squeue(self, cluster: str) -> dict[str, QueueEntry]:
        """Return the launch's jobs that SLURM still lists, by job id."""
        # The format asks for the job's id, state, partition, reason and comment.
        rows = self._table(["squeue", "--all", "--states=all", "--format=%i|%T|%P|%r|%k"], cluster)
        return {job_id: QueueEntry(*fields) for job_id, *fields in rows}

    def sacct(self, cluster: str, job_ids: list[str]) -> dict[str, str]:
        """Return the jobs' states from SLURM's accounting, by job id, or nothing if the accounting cannot be read."""
        # -X leaves out a job's steps, and --parsable2 separates the fields by "|".
        command = ["sacct", "-X", "--parsable2", "--format=JobIdRaw,State", f"--jobs={','.join(job_ids)}"]
        try:
            # The state of a cancelled job reads "CANCELLED by 1000".
            return {job_id: state.partition(" ")[0] for job_id, state, *_ in self._table(command, cluster)}
        except CommandError:
            return {}

    def scancel(self, cluster: str, job_ids: list[str]) -> None:
        """Cancel these jobs, or all jobs of the launch if the list is empty."""
        self.run(shlex.join(["scancel", *_on(cluster), *(job_ids or ["--name", self.name])]))

    def run(self, command: str, script: str = "") -> str:
        """Run a shell command with `script` as its standard input, and return its output or raise CommandError."""
        environment = {key: value for key, value in os.environ.items() if not key.startswith(FILTERS)}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            # The command gets its own session, so that whatever a site's wrapper starts can be killed with it.
            process = subprocess.Popen(command, shell=True, env=environment, start_new_session=True, **pipes)  # type: ignore[call-overload]
        except OSError as error:
            raise CommandError(str(error)) from None
        # Wait in short slices, so that an interrupt is noticed. The input may be sent only in the first of them.
        for step in range(round(COMMAND_SECONDS / SLICE_SECONDS)):
            with suppress(subprocess.TimeoutExpired):
                streams = process.communicate(None if step else script.encode(), timeout=SLICE_SECONDS)
                out, error_text = (stream.decode(errors="replace") for stream in streams)
                if process.returncode:
                    raise CommandError(" ".join((error_text or out).split()) or f"exit status {process.returncode}")
                return out
            if self.interrupt.is_set():
                break
        # The command has run out of time or was interrupted. Kill it with its children, and collect its exit.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=SLICE_SECONDS)
        raise CommandError(f"{command.split()[0]} timed out")

    def _table(self, command: list[str], cluster: str) -> list[list[str]]:
        """Run squeue or sacct, and return the fields of each line."""
        lines = self.run(shlex.join([*command, "--noheader", "--name", self.name, *_on(cluster)])).splitlines()
        # A line has at most five fields. The fifth is squeue's comment, which may itself contain "|".
        return [[field.strip() for field in line.split("|", maxsplit=4)] for line in lines if "|" in line]


def _on(cluster: str) -> list[str]:
    """Return the option that sends a command to this cluster. The local cluster needs none."""
    return [f"--clusters={cluster}"] if cluster else []
