"""Subclasses of Snakemake's executor plugins, which would otherwise hang or end the launch when one job goes wrong.

Snakemake and the plugins call the methods that we override. `run_job` starts a job. A polling thread calls
`check_active_jobs` and `sleep` in turn, and `report_job_success` or `report_job_error` tells Snakemake of a job's end.
A `SubmittedJobInfo` pairs Snakemake's job with the scheduler's id for it, the `external_jobid`.
"""

from importlib import import_module
from typing import Any

from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from cwtracks.runner.versions import require_tested

# For each executor that we patch, the module of this package that holds its subclass.
PATCHED = {"slurm": "slurm", "kubernetes": "kubernetes", "googlebatch": "google_batch", "aws-batch": "aws_batch"}
# The scheduler's reason for each failed Snakemake job, such as a time limit, which the job's own log cannot know.
causes: dict[Any, str] = {}


def patch(name: str) -> None:
    """Register our subclass in place of the plugin's executor, so that any profile that names the plugin gets it."""
    if name in PATCHED:
        require_tested(name)
        ExecutorPluginRegistry().get_plugin(name).executor = import_module(f"{__name__}.{PATCHED[name]}").Executor
