"""The SLURM executor. It keeps the plugin's settings and sbatch options, but a `Queue` submits and polls the jobs."""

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
from cwtracks.runner.executors.slurm_queue import Attempt, Queue
from cwtracks.runner.executors.watchdog import SchedulerWatchdog

# To spare the controller, the pause between polls grows by BACK_OFF at each poll, up to MOST_BACK_OFF times its first
# length. It is reset when a job is submitted or succeeds.
BACK_OFF, MOST_BACK_OFF = 1.25, 4


class Executor(plugin.Executor):
    """Hands Snakemake's jobs to a `Queue`, and drives that queue from Snakemake's polling thread."""

    def __init__(self, workflow: Any, logger: Any) -> None:
        # Snakemake starts the polling thread before __post_init__.
        self._queue: Queue | None = None
        self._wake = threading.Event()  # Setting it ends the polling thread's `sleep`.
        self._least_pause = self._pause = workflow.executor_settings.init_seconds_before_status_checks
        self._poll_at = self._submit_at = 0.0  # the earliest times for the next poll and the next submission
        super().__init__(workflow, logger)

    def __post_init__(self) -> None:
        super().__post_init__()
        # sbatch knows the default partition. The plugin would ask sinfo for it, with no time limit.
        self._fallback_partition = ""
        if self.array_jobs:
            self.logger.warning("--slurm-array-jobs: jobs are submitted singly, as in an array they lose good outputs.")
            self.array_jobs: set[str] = set()
        commands, watchdog = Commands(self.run_uuid), SchedulerWatchdog("SLURM", self.logger.warning)
        self._queue = Queue(commands, watchdog, _parse_job_id, self._submitted, self._succeeded, self._failed)

    def run_jobs(self, jobs: list[Any]) -> None:
        for job in jobs:
            self.run_job_pre(job)
            self.run_job(job)

    def run_job(self, job: Any) -> None:
        """Add the job to the waiting ones, and wake the polling thread to submit it."""
        assert self._queue
        self._queue.add(self._attempt(job))
        self._wake.set()

    def get_job_exec_suffix(self, job: Any) -> str:
        """Return the job's last command, which leaves proof of its success in case SLURM forgets the job."""
        return f"(touch {shlex.quote(str(self._done_file(job)))} || true)"

    async def check_active_jobs(self, active_jobs: list[SubmittedJobInfo]) -> AsyncIterator[SubmittedJobInfo]:
        """Poll and submit. Snakemake expects a generator of the active jobs, but ours are kept by the queue."""
        if self._queue:
            try:
                self._poll_and_submit(self._queue)
            except TimeoutError as error:
                raise WorkflowError(f"{error} Run again when it is back.") from None
        return
        yield  # This is never reached. It only makes the method a generator.

    async def sleep(self) -> None:
        """Wait until it is time to poll or to submit, or until a new job arrives."""
        now, queue = time.monotonic(), self._queue
        wake_times = [now + self._least_pause]
        if queue and queue.active:
            wake_times.append(self._poll_at)
        if queue and queue.waiting:
            wake_times.append(self._submit_at)
        self._wake.wait(max(0, min(wake_times) - now))
        self._wake.clear()

    def cancel(self) -> None:
        self.shutdown()

    def shutdown(self) -> None:
        """Stop the polling thread, and cancel any jobs that an interrupted launch has left."""
        assert self._queue
        self.wait = False  # This ends the loop of Snakemake's polling thread.
        self._queue.commands.interrupt.set()
        self._wake.set()
        self.wait_thread.join()
        self._queue.commands.interrupt.clear()
        self._queue.cancel()
        super().shutdown()

    def _poll_and_submit(self, queue: Queue) -> None:
        """Poll SLURM if it is time to, and then submit at most one waiting job."""
        if not queue.active:
            self._poll_at = time.monotonic() + self._least_pause
        elif time.monotonic() >= self._poll_at:
            self._pause = min(BACK_OFF * self._pause, MOST_BACK_OFF * self._least_pause)
            queue.poll()
            self._poll_at = time.monotonic() + self._pause
        if queue.waiting and time.monotonic() >= self._submit_at and not queue.submit_next():
            # SLURM takes no job just now, so the next try has to wait.
            self._submit_at = time.monotonic() + self._least_pause

    def _attempt(self, job: Any) -> Attempt:
        """Return the record of this attempt at the job, with its sbatch command."""
        plugin.validate_slurm_extra(job)
        # sbatch replaces %j in the log's name by the job's id.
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
        return Attempt(job, label, command, script, self._done_file(job), str(cluster))

    def _done_file(self, job: Any) -> Path:
        """Return the path of the empty file that this attempt at the job makes once it has succeeded."""
        return Path(self.tmpdir, f"{job.jobid}.{job.attempt}.done")

    def _log(self, job: Any, job_id: str) -> Path:
        """Return the path of the log that SLURM writes for the job, where the plugin would put it."""
        kind = "group" if job.is_group() else "rule"
        return self.slurm_logdir / f"{kind}_{job.name}" / plugin.get_job_wildcards(job) / f"{job_id}.log"

    def _submitted(self, attempt: Attempt) -> None:
        """Tell Snakemake that the queue has submitted a job, and go back to the shortest pause between polls."""
        job, job_id = attempt.job, attempt.job_id
        log = self._log(job, job_id)
        self.logger.info(f"Job {job.jobid} has been submitted with SLURM jobid {job_id} (log: {log}).")
        self._pause = self._least_pause
        self._poll_at = min(self._poll_at, time.monotonic() + self._pause)
        self.report_job_submission(SubmittedJobInfo(job, job_id))

    def _succeeded(self, attempt: Attempt) -> None:
        """Tell Snakemake that a job has succeeded, and delete SLURM's log of it unless the user keeps those."""
        self._pause = self._least_pause
        with suppress(OSError):
            if not self.workflow.executor_settings.keep_successful_logs:
                self._log(attempt.job, attempt.job_id).unlink()
        self.report_job_success(SubmittedJobInfo(attempt.job, attempt.job_id))

    def _failed(self, attempt: Attempt, state: str, cause: str) -> None:
        """Tell Snakemake that a job has failed. One that sbatch has "refused" has no id and no log."""
        job, job_id = attempt.job, attempt.job_id
        causes[job] = cause
        if state == "refused":
            self.report_job_error(SubmittedJobInfo(job), f"{cause} ")
        else:
            message = f"SLURM job {job_id}: {state}. {cause}".rstrip() + " "
            self.report_job_error(SubmittedJobInfo(job, job_id), message, aux_logs=[str(self._log(job, job_id))])


def _parse_job_id(printed: str) -> str:
    """Return the job id from sbatch's output, which reads `ID` or `ID;CLUSTER`."""
    return plugin.validate_or_get_slurm_job_id(printed.strip().partition(";")[0], printed)
