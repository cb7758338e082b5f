"""Google Batch, patched so that a job gets the boot image that was asked for and reports its own exit status."""

import re
from typing import Any

import snakemake_executor_plugin_googlebatch as plugin
from google.api_core.exceptions import DeadlineExceeded, NotFound
from snakemake_executor_plugin_googlebatch.command import COSWriter

from cwtracks.runner.executors.cloud import CloudExecutorMixin, JobGoneError


class BatchClient:
    """Wraps Google's client, to tell a job that is gone from a request that has timed out."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def get_job(self, request: Any) -> Any:
        """Return Google's record of a job. Raise JobGoneError if the job is unknown or cancelled."""
        try:
            job = self._batch.get_job(request=request)
        except NotFound:
            raise JobGoneError from None
        except DeadlineExceeded as error:  # The plugin would take the request's deadline for the job's.
            raise ConnectionError(error) from None
        if job.status.state.name == "CANCELLED":
            raise JobGoneError
        return job


class Executor(CloudExecutorMixin, plugin.Executor):
    service = "Google Batch"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch: Any = BatchClient(self.batch)

    def get_boot_disk(self, job: Any) -> Any:
        """Return the boot disk with its image, which the plugin leaves out if the disk is given a size or a type."""
        disk = super().get_boot_disk(job)
        if disk is not None and not disk.image:
            project, family = (self.get_param(job, name) for name in ("image_project", "image_family"))
            disk.image = f"projects/{project}/global/images/family/{family}"
        return disk

    def get_command_writer(self, job: Any) -> Any:
        """Return the plugin's writer of the job's shell script, with the texts that go into the script escaped."""
        writer = super().get_command_writer(job)
        writer.snakefile = _shell_escaped(writer.snakefile)
        if isinstance(writer, COSWriter):  # The job runs in a container, on Google's Container-Optimized OS.
            # The plugin's script goes on to call pip, and would end with pip's status.
            writer.command = f"{_shell_escaped(writer.command)}\nexit"
        return writer

    def save_finished_job_logs(self, job_info: Any) -> None:
        try:
            super().save_finished_job_logs(job_info)
        except Exception as error:  # The job's end must be reported even without its log.
            self.logger.warning(f"The log of job {job_info.external_jobid} cannot be fetched ({error}).")


def _shell_escaped(text: str) -> str:
    """Escape `text` for the plugin's here-documents, in which the shell would expand variables and backticks."""
    # Put a backslash before each backslash, dollar sign and backtick.
    return re.sub(r"[\\$`]", r"\\\g<0>", text)
