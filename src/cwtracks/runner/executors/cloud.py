"""What the clouds' executors share: no job is forgotten, and no failed request about one job ends the launch."""

from collections.abc import AsyncIterator
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor

from cwtracks.runner.executors import causes
from cwtracks.runner.executors.watchdog import MISSING_SECONDS, SchedulerWatchdog

REQUEST = "a request for a job's state"


class JobGoneError(Exception):
    """The service answers that it has no such job, or has cancelled it."""


class CloudExecutorMixin(RemoteExecutor):
    """Polls a cloud's jobs one by one, and survives outages and vanished jobs.

    List it before the plugin's executor among the base classes.
    """

    service: str  # the cloud's name in messages

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.watchdog = SchedulerWatchdog(self.service, logger.warning)
        self._ended: set[str | None] = set()  # the ids of the jobs whose end has been reported
        self._missing_since: dict[str | None, float] = {}  # when the service first did not know each job
        super().__init__(workflow, logger)

    def report_job_success(self, job_info: SubmittedJobInfo) -> None:
        self._note_end(job_info)
        super().report_job_success(job_info)

    def report_job_error(
        self, job_info: SubmittedJobInfo, msg: str | None = None, cause: str = "", **details: Any
    ) -> None:
        causes[job_info.job] = cause
        self._note_end(job_info)
        super().report_job_error(job_info, msg, **details)

    async def check_active_jobs(self, active_jobs: list[SubmittedJobInfo]) -> AsyncIterator[SubmittedJobInfo]:
        """Check every job, and yield those that are still queued or running."""
        errors = [error for info in active_jobs if (error := await self._check(info))]
        try:
            if errors:
                self.watchdog.unanswered(REQUEST, errors[0])
            else:
                self.watchdog.answered(REQUEST)
        except TimeoutError as error:
            raise WorkflowError(f"{error} Cancel the jobs that are left there, and run again.") from None
        active = [info for info in active_jobs if info.external_jobid not in self._ended]
        if active:
            self.watchdog.warn_if_stalled(f"{len(active)} queued or running, among them {active[0].external_jobid}")
        else:
            self.watchdog.note_progress()
        for info in active:
            yield info

    async def _check(self, info: SubmittedJobInfo) -> str:
        """Let the plugin check one job. Return the error if the job's state could not be learnt, and otherwise "".

        A job that the service has not known for MISSING_SECONDS is reported as failed.
        """
        name = info.external_jobid
        try:
            # The plugin yields the job if it is still active, and otherwise reports its end through our methods above.
            kept = [job async for job in super().check_active_jobs([info])]
        except JobGoneError:
            if self.watchdog.clock() - self._missing_since.setdefault(name, self.watchdog.clock()) >= MISSING_SECONDS:
                cause = f"The job was deleted or cancelled on {self.service}. Run again."
                self.report_job_error(info, f"{cause} ", cause)
            return ""
        except Exception as error:  # Each service's client raises its own kinds of error.
            problem = " ".join(f"{type(error).__name__}: {error}".split())
            if name not in self._ended:
                return problem
            self.logger.warning(f"Job {name} has ended, but cannot be cleared away ({problem}).")
            return ""
        self._missing_since.pop(name, None)
        # A job that was neither kept nor reported was dropped by the plugin, after an error that it only logged.
        return "" if kept or name in self._ended else "see the error above"

    def _note_end(self, info: SubmittedJobInfo) -> None:
        """Record that this job has ended, so that it is polled no more."""
        self._ended.add(info.external_jobid)
        self.watchdog.note_progress()
