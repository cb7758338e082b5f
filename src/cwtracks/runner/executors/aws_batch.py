"""AWS Batch, whose plugin waits for ever for a job that it cannot find or ask about."""

from typing import Any

import snakemake_executor_plugin_aws_batch as plugin

from cwtracks.runner.executors.cloud import CloudExecutorMixin, JobGoneError


class Executor(CloudExecutorMixin, plugin.Executor):
    service = "AWS Batch"

    def _get_job_status(self, job: Any) -> tuple[int | None, str | None]:
        """Raise an error where the plugin would return no status with a message, and so go on waiting."""
        status, message = super()._get_job_status(job)
        if status is None and message:
            raise JobGoneError if message.startswith("No job found") else ConnectionError(message)
        return status, message
