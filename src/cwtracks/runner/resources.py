"""The memory, time and GPUs that jobs ask of a scheduler."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from cwtracks.planning.costs import Cost

GROWTH = 1.5  # Each retry asks for this many times the memory and the time of the attempt before.
TIME_MARGIN = 2.0  # A node may be slower than the device whose speed was measured.
LEAST_MINUTES = 10  # added to every job's time limit
AWS_LEAST_MB, AWS_MOST_MB = 2048, 8192  # the range of memory that AWS Batch's plugin allows for one core
# The resources by which the executors ask for GPUs. `gres` is SLURM's "generic resource", which has its own syntax.
GPU_KEYS = ("gpu", "gpus", "nvidia_gpu", "_gpus", "gpu_model", "gres")


def requests(cost: Callable[[Any, str], Cost], executor: str) -> dict[str, Callable[[Any, int, str], int | str]]:
    """Return a rule's `resources`, as functions that Snakemake calls for each attempt at a job.

    `cost(wildcards, rulename)` gives the job's planned memory and time.
    """

    def mem_mb(wildcards: Any, attempt: int, rulename: str) -> int:
        """Return the memory in MB. Snakemake counts attempts from 1."""
        planned = cost(wildcards, rulename).memory_bytes / 1e6
        amount = math.ceil(planned * GROWTH ** (attempt - 1))
        if executor == "aws-batch" and planned <= AWS_MOST_MB:
            # The plugin accepts only whole multiples of 1024 MB, and replaces any other amount by the least.
            return min(max(AWS_LEAST_MB, 1024 * math.ceil(amount / 1024)), AWS_MOST_MB)
        return amount

    def runtime(wildcards: Any, attempt: int, rulename: str) -> int:
        """Return the time limit in minutes."""
        planned = cost(wildcards, rulename)
        minutes = LEAST_MINUTES + TIME_MARGIN * (planned.seconds + planned.spare_seconds) / 60
        return math.ceil(minutes * GROWTH ** (attempt - 1))

    def duration(wildcards: Any, attempt: int, rulename: str) -> str:
        """Return the time limit as Google Batch takes it, such as "600s"."""
        return f"{60 * runtime(wildcards, attempt, rulename)}s"

    # Google's plugin reads neither `mem_mb` nor `runtime`.
    if executor == "googlebatch":
        return {"mem_mb": mem_mb, "googlebatch_memory": mem_mb, "googlebatch_max_run_duration": duration}
    return {"mem_mb": mem_mb, "runtime": runtime}


def gpus_asked(resources: Mapping[str, Any]) -> int:
    """Return the number of GPUs that a job's resources ask for.

    Each executor has its own name for the request. One that names a model of GPU in place of a number counts as 1.
    """
    for key in GPU_KEYS:
        if key != "gres" and (value := resources.get(key)):
            return int(value) if key != "gpu_model" and str(value).isdigit() else 1
    # `gres` reads gpu[:MODEL][:COUNT]. So "gpu" and "gpu:a100" give 1, and "gpu:2" and "gpu:a100:2" give 2.
    gres = re.fullmatch(r"gpu(:.*?)??(:(?P<count>\d+))?", str(resources.get("gres")))
    return int(gres["count"] or 1) if gres else 0
