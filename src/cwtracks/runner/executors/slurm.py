"""The SLURM plugin's settings and sbatch options, with submitting and polling left to a `Queue`."""

import re
import shlex
import threading
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import snakemake_executor_plugin_slurm as plugin
from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo

from cwtracks.runner.executors import causes
from cwtracks.runner.executors.slurm_commands import Commands
from cwtracks.runner.executors.slurm_queue import Queue, Ticket
from cwtracks.runner.executors.vigil import SchedulerWatchdog

SLOWING, SLOWEST = 1.25, 4  # of the polls while nothing happens: the factor of each, and of all together


class Executor(plugin.Executor):
    def __init__(self, workflow: Any, logger: Any) -> None:
        # Snakemake starts the polling thread before __post_init__.
        self._queue: Queue | None = None
        self._wake = threading.Event()
        self._least_pause = self._pause = workflow.executor_settings.init_seconds_before_status_checks
        self._poll_at = self._submit_at = 0.0
        super().__init__(workflow, logger)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._fallback_partition = ""  # sbatch knows the default; the plugin would ask sinfo, with no time limit
        if self.array_jobs:
            self.logger.warning("--slurm-array-jobs: jobs are submitted singly, as in an array they lose good outputs.")
            self.array_jobs: set[str] = set()
        vigil = SchedulerWatchdog("SLURM", self.logger.warning)
        self._queue = Queue(Commands(self.run_uuid), vigil, _number, self._submitted, self._succeeded, self._failed)

    def run_jobs(self, jobs: list[Any]) -> None:
        for job in jobs:
            self.run_job_pre(job)
            self.run_job(job)

    def run_job(self, job: Any) -> None:
        assert self._queue
        self._queue.add(self._ticket(job))
        self._wake.set()

    def get_job_exec_suffix(self, job: Any) -> str:
        return f"(touch {shlex.quote(str(self._receipt(job)))} || true)"

    async def check_active_jobs(self, active_jobs: list[SubmittedJobInfo]) -> AsyncIterator[SubmittedJobInfo]:
        """The queue keeps the list of jobs, so none is handed back."""
        if self._queue:
            try:
                self._work(self._queue)
            except TimeoutError as error:
                raise WorkflowError(f"{error} Run again when it is back.") from None
        return
        yield

    async def sleep(self) -> None:
        now, queue = time.monotonic(), self._queue
        due = [now + self._least_pause]
        if queue and queue.active:
            due.append(self._poll_at)
        if queue and queue.waiting:
            due.append(self._submit_at)
        self._wake.wait(max(0, min(due) - now))
        self._wake.clear()

    def cancel(self) -> None:
        self.shutdown()

    def shutdown(self) -> None:
        """Jobs are left only if the launch is cut short, and then they are cancelled."""
        assert self._queue
        self.wait = False
        self._queue.commands.interrupt.set()
        self._wake.set()
        self.wait_thread.join()
        self._queue.commands.interrupt.clear()
        self._queue.cancel()
        super().shutdown()

    def _work(self, queue: Queue) -> None:
        if not queue.active:
            self._poll_at = time.monotonic() + self._least_pause
        elif time.monotonic() >= self._poll_at:
            self._pause = min(SLOWING * self._pause, SLOWEST * self._least_pause)
            queue.poll()
            self._poll_at = time.monotonic() + self._pause
        if queue.waiting and time.monotonic() >= self._submit_at and not queue.submit_next():
            self._submit_at = time.monotonic() + self._least_pause

    def _ticket(self, job: Any) -> Ticket:
        plugin.validate_slurm_extra(job)
        log, resources, settings = self._log(job, "%j"), job.resources, self.workflow.executor_settings
        log.parent.mkdir(parents=True, exist_ok=True)
        label = "_wildcards_".join(filter(None, (f"rule_{job.name}", plugin.get_job_wildcards(job))))
        # sbatch checks the account. The plugin would ask sacctmgr first, and take an outage for a wrong name.
        accounts = re.findall(r"[^,\s]+", str(resources.get("slurm_account") or ""))
        options = {
            "run_uuid": self.run_uuid,
            "slurm_logfile": log,
            "comment_str": label,
            "account": f"-A {shlex.quote(accounts[0])}" if accounts else "",
            "partition": self.get_partition_arg(job),
            "workdir": self.workflow.workdir_init,
        }
        command = plugin.get_submit_command(job, options, settings, self._failed_nodes) + plugin.set_gres_string(job)
        if settings.pass_command_as_script:
            command, script = f"{command} /dev/stdin", f"#!/bin/sh\n{self.format_job_exec(job)}\n"
        else:
            command, script = f"{command} --wrap={shlex.quote(self.format_job_exec(job))}", ""
        cluster = resources.get("cluster") or resources.get("clusters") or resources.get("slurm_cluster") or ""
        return Ticket(job, label, command, script, self._receipt(job), str(cluster))

    def _receipt(self, job: Any) -> Path:
        return Path(self.tmpdir, f"{job.jobid}.{job.attempt}.done")

    def _log(self, job: Any, number: str) -> Path:
        kind = "group" if job.is_group() else "rule"
        return self.slurm_logdir / f"{kind}_{job.name}" / plugin.get_job_wildcards(job) / f"{number}.log"

    def _submitted(self, ticket: Ticket) -> None:
        job, number = ticket.job, ticket.number
        self.logger.info(
            f"Job {job.jobid} has been submitted with SLURM jobid {number} (log: {self._log(job, number)})."
        )
        self._pause = self._least_pause
        self._poll_at = min(self._poll_at, time.monotonic() + self._pause)
        self.report_job_submission(SubmittedJobInfo(job, number))

    def _succeeded(self, ticket: Ticket) -> None:
        self._pause = self._least_pause
        with suppress(OSError):
            if not self.workflow.executor_settings.keep_successful_logs:
                self._log(ticket.job, ticket.number).unlink()
        self.report_job_success(SubmittedJobInfo(ticket.job, ticket.number))

    def _failed(self, ticket: Ticket, state: str, cause: str) -> None:
        job, number = ticket.job, ticket.number
        causes[job] = cause
        if state == "refused":
            self.report_job_error(SubmittedJobInfo(job), f"{cause} ")
        else:
            message = f"SLURM job {number}: {state}. {cause}".rstrip() + " "
            self.report_job_error(SubmittedJobInfo(job, number), message, aux_logs=[str(self._log(job, number))])


def _number(printed: str) -> str:
    return plugin.validate_or_get_slurm_job_id(printed.strip().partition(";")[0], printed)
