"""Snakemake's executors, mended where their plugins hang or end a launch for one job's fault."""

from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from snakemake.logging import logger
from snakemake_interface_executor_plugins.registry import ExecutorPluginRegistry

# Each executor's module here, and the version of the plugin whose insides that relies on.
MENDED = {
    "slurm": ("slurm", "2.8.0"),
    "kubernetes": ("kubernetes", "0.5.1"),
    "googlebatch": ("google_batch", "0.5.1"),
    "aws-batch": ("aws_batch", "0.2.1"),
}
# Why a job failed, where the scheduler knows and the job's log cannot.
causes: dict[Any, str] = {}


def mend(name: str) -> None:
    """Put the mended executor in the plugin's place, so that it serves whatever profile names the plugin."""
    if name not in MENDED:
        return
    (module, tested), package = MENDED[name], f"snakemake-executor-plugin-{name}"
    try:
        installed = version(package)
    except PackageNotFoundError:
        installed = "of an unknown version"
    if installed == tested:
        ExecutorPluginRegistry().get_plugin(name).executor = import_module(f"{__name__}.{module}").Executor
    else:
        logger.warning(
            f"{package} is {installed}, and cwtracks mends the faults of {tested} only. A lost job or an outage can "
            f"hang this run. Install {package}=={tested} with pip."
        )
