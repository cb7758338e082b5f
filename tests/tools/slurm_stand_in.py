"""SLURM's four commands in memory, with a clock that moves only when told."""

import shlex
from dataclasses import dataclass

from cwtracks.runner.executors.slurm_commands import CommandError, Commands

AWAY = "error: Unable to contact slurm controller (connect failure)"


@dataclass
class Job:
    comment: str
    state: str = "RUNNING"
    reason: str = "None"
    partition: str = "cpu"
    listed: bool = True


class StandIn(Commands):
    def __init__(self):
        super().__init__("the-run")
        self.now, self.away_until, self.keeps_accounts = 0, 0, False
        self.jobs, self.sbatch_calls = {}, 0
        self.sbatch_errors = []  # for the next calls: the text, and whether the job gets in all the same

    def run(self, command, script=""):
        program, *words = shlex.split(command)
        self.sbatch_calls += program == "sbatch"
        if program != "sacct" and self.now < self.away_until:
            raise CommandError(AWAY)
        return getattr(self, f"_{program}")(words)

    def enter(self, comment):
        number = str(len(self.jobs) + 1)
        self.jobs[number] = Job(comment)
        return number

    def _sbatch(self, words):
        if not self.sbatch_errors:
            return self.enter(words[-1])
        text, gets_in = self.sbatch_errors.pop(0)
        if gets_in:
            self.enter(words[-1])
        raise CommandError(text)

    def _squeue(self, words):
        return "\n".join(
            f"{number}|{job.state}|{job.partition}|{job.reason}|{job.comment}"
            for number, job in self.jobs.items()
            if job.listed
        )

    def _sacct(self, words):
        if not self.keeps_accounts:
            raise CommandError("Slurm accounting storage is disabled")
        return "\n".join(f"{n}|{job.state.replace('CANCELLED', 'CANCELLED by 1000')}" for n, job in self.jobs.items())

    def _scancel(self, words):
        for number in self.jobs if "--name" in words else words:
            self.jobs[number].state = "CANCELLED"
        return ""
