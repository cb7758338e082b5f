"""What the clouds' executors share: no job is forgotten, and no failed request about one job ends the launch."""

from collections.abc import AsyncIterator
from typing import Any

from snakemake_interface_common.exceptions import WorkflowError
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor

from cwtracks.runner.executors import causes
from cwtracks.runner.executors.vigil import MISSING_SECONDS, SchedulerWatchdog

REQUEST = "a request for a job's state"


class JobGoneError(Exception):
    """The service answers that it has no such job, or has cancelled it."""


class Watchful(RemoteExecutor):
    """Goes before a plugin's executor among the bases."""

    service: str

    def __init__(self, workflow: Any, logger: Any) -> None:
        self.vigil = SchedulerWatchdog(self.service, logger.warning)
        self._ended: set[str | None] = set()
        self._missing_since: dict[str | None, float] = {}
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
        errors = [error for info in active_jobs if (error := await self._check(info))]
        try:
            if errors:
                self.vigil.unanswered(REQUEST, errors[0])
            else:
                self.vigil.answered(REQUEST)
        except TimeoutError as error:
            raise WorkflowError(f"{error} Cancel the jobs that are left there, and run again.") from None
        going = [info for info in active_jobs if info.external_jobid not in self._ended]
        if going:
            self.vigil.break_silence(f"{len(going)} queued or running, among them {going[0].external_jobid}")
        else:
            self.vigil.note_news()
        for info in going:
            yield info

    async def _check(self, info: SubmittedJobInfo) -> str:
        """Let the plugin look at one job. Returns the error, if it learns nothing."""
        name = info.external_jobid
        try:
            kept = [job async for job in super().check_active_jobs([info])]
        except JobGoneError:
            if self.vigil.clock() - self._missing_since.setdefault(name, self.vigil.clock()) >= MISSING_SECONDS:
                cause = f"The job was deleted or cancelled on {self.service}. Run again."
                self.report_job_error(info, f"{cause} ", cause)
            return ""
        except Exception as error:  # each service's client has errors of its own
            problem = " ".join(f"{type(error).__name__}: {error}".split())
            if name not in self._ended:
                return problem
            self.logger.warning(f"Job {name} has ended, but cannot be cleared away ({problem}).")
            return ""
        self._missing_since.pop(name, None)
        return "" if kept or name in self._ended else "see the error above"

    def _note_end(self, info: SubmittedJobInfo) -> None:
        self._ended.add(info.external_jobid)
        self.vigil.note_news()
