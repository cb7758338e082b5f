"""Snakemake's executors, mended where their plugins hang or end a launch for one job's fault."""

from importlib import import_module
from typing import Any

from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

from cwtracks.runner.versions import require_tested

# The module here that mends each executor.
MENDED = {"slurm": "slurm", "kubernetes": "kubernetes", "googlebatch": "google_batch", "aws-batch": "aws_batch"}
# Why a job failed, where the scheduler knows and the job's log cannot.
causes: dict[Any, str] = {}


def mend(name: str) -> None:
    """Put the mended executor in the plugin's place, so that it serves whatever profile names the plugin."""
    if name in MENDED:
        require_tested(name)
        ExecutorPluginRegistry().get_plugin(name).executor = import_module(f"{__name__}.{MENDED[name]}").Executor
