"""Google Batch, with the boot image that was asked for and the job's own exit status."""

import re
from typing import Any

import snakemake_executor_plugin_googlebatch as plugin
from google.api_core.exceptions import DeadlineExceeded, NotFound
from snakemake_executor_plugin_googlebatch.command import COSWriter

from cwtracks.runner.executors.cloud import JobGoneError, Watchful


class Client:
    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def get_job(self, request: Any) -> Any:
        try:
            job = self._batch.get_job(request=request)
        except NotFound:
            raise JobGoneError from None
        except DeadlineExceeded as error:  # the request's, which the plugin takes for the job's
            raise ConnectionError(error) from None
        if job.status.state.name == "CANCELLED":
            raise JobGoneError
        return job


class Executor(Watchful, plugin.Executor):
    service = "Google Batch"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batch: Any = Client(self.batch)

    def get_boot_disk(self, job: Any) -> Any:
        """Given a size or a type, the plugin makes a new disk and leaves out the image."""
        disk = super().get_boot_disk(job)
        if disk is not None and not disk.image:
            project, family = (self.get_param(job, name) for name in ("image_project", "image_family"))
            disk.image = f"projects/{project}/global/images/family/{family}"
        return disk

    def get_command_writer(self, job: Any) -> Any:
        writer = super().get_command_writer(job)
        writer.snakefile = _verbatim(writer.snakefile)
        if isinstance(writer, COSWriter):
            # The plugin's script goes on to call pip, and would end with pip's status.
            writer.command = f"{_verbatim(writer.command)}\nexit"
        return writer

    def save_finished_job_logs(self, job_info: Any) -> None:
        try:
            super().save_finished_job_logs(job_info)
        except Exception as error:  # the job's end must be reported all the same
            self.logger.warning(f"The log of job {job_info.external_jobid} cannot be fetched ({error}).")


def _verbatim(text: str) -> str:
    """For the plugin's here-documents, in which the shell expands variables and runs what is between backticks."""
    return re.sub(r"[\\$`]", r"\\\g<0>", text)
