"""SLURM's commands, each with a time limit."""

import os
import shlex
import signal
import subprocess
import threading
from contextlib import suppress
from typing import NamedTuple

COMMAND_SECONDS = 150  # sbatch itself tries for two minutes when the controller is busy
SLICE_SECONDS = 0.5
FILTERS = ("SQUEUE_", "SACCT_", "SCANCEL_")  # a user's defaults for these commands would hide jobs


class CommandError(Exception):
    """Its text is what the command printed."""


class Listed(NamedTuple):
    state: str
    partition: str = ""
    reason: str = ""
    comment: str = ""


class Commands:
    """For the jobs of one launch, which all have its `name`. `cluster` is empty for the local one."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.interrupt = threading.Event()  # ends the command that is running

    def squeue(self, cluster: str) -> dict[str, Listed]:
        rows = self._table(["squeue", "--all", "--states=all", "--format=%i|%T|%P|%r|%k"], cluster)
        return {number: Listed(*fields) for number, *fields in rows}

    def sacct(self, cluster: str, numbers: list[str]) -> dict[str, str]:
        """The jobs' states, as far as the site keeps accounts and they can be read."""
        command = ["sacct", "-X", "--parsable2", "--format=JobIdRaw,State", f"--jobs={','.join(numbers)}"]
        try:
            # The state of a cancelled job reads "CANCELLED by 1000".
            return {number: state.partition(" ")[0] for number, state, *_ in self._table(command, cluster)}
        except CommandError:
            return {}

    def scancel(self, cluster: str, numbers: list[str]) -> None:
        """With no numbers, all jobs of the launch."""
        self.run(shlex.join(["scancel", *_on(cluster), *(numbers or ["--name", self.name])]))

    def run(self, command: str, script: str = "") -> str:
        environment = {key: value for key, value in os.environ.items() if not key.startswith(FILTERS)}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            # In a session of its own, so that whatever a site's wrapper has started can be killed with it.
            process = subprocess.Popen(command, shell=True, env=environment, start_new_session=True, **pipes)  # type: ignore[call-overload]
        except OSError as error:
            raise CommandError(str(error)) from None
        for step in range(round(COMMAND_SECONDS / SLICE_SECONDS)):
            with suppress(subprocess.TimeoutExpired):
                streams = process.communicate(None if step else script.encode(), SLICE_SECONDS)
                out, error_text = (stream.decode(errors="replace") for stream in streams)
                if process.returncode:
                    raise CommandError(" ".join((error_text or out).split()) or f"exit status {process.returncode}")
                return out
            if self.interrupt.is_set():
                break
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.communicate(timeout=SLICE_SECONDS)
        raise CommandError(f"{command.split()[0]} timed out")

    def _table(self, command: list[str], cluster: str) -> list[list[str]]:
        lines = self.run(shlex.join([*command, "--noheader", "--name", self.name, *_on(cluster)])).splitlines()
        return [[field.strip() for field in line.split("|", 4)] for line in lines if "|" in line]


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []
