"""What jobs ask of a scheduler."""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

from cwtracks.planning.costs import Cost

GROWTH = 1.5  # with each retry
TIME_MARGIN = 2.0  # nodes differ from the measured device
LEAST_MINUTES = 10
AWS_LEAST_MB, AWS_MOST_MB = 2048, 8192  # for one core
GPU_KEYS = ("gpu", "gpus", "nvidia_gpu", "_gpus", "gpu_model", "gres")


def requests(cost: Callable[[Any, str], Cost], executor: str) -> dict[str, Callable[[Any, int, str], int | str]]:
    """A rule's resources, from the planned cost of the job with given wildcards, in the rule of a given name."""

    def mem_mb(wildcards: Any, attempt: int, rulename: str) -> int:
        planned = cost(wildcards, rulename).memory_bytes / 1e6
        amount = math.ceil(planned * GROWTH ** (attempt - 1))
        if executor == "aws-batch" and planned <= AWS_MOST_MB:
            # The plugin replaces any amount that is not in its table by the least.
            return min(max(AWS_LEAST_MB, 1024 * math.ceil(amount / 1024)), AWS_MOST_MB)
        return amount

    def runtime(wildcards: Any, attempt: int, rulename: str) -> int:
        return math.ceil(
            (LEAST_MINUTES + TIME_MARGIN * cost(wildcards, rulename).seconds / 60) * GROWTH ** (attempt - 1)
        )

    def duration(wildcards: Any, attempt: int, rulename: str) -> str:
        return f"{60 * runtime(wildcards, attempt, rulename)}s"

    # Google's plugin reads neither of the standard names.
    if executor == "googlebatch":
        return {"mem_mb": mem_mb, "googlebatch_memory": mem_mb, "googlebatch_max_run_duration": duration}
    return {"mem_mb": mem_mb, "runtime": runtime}


def gpus_asked(resources: Mapping[str, Any]) -> int:
    """Each executor has its own name for the request, and some take a model in place of a number."""
    for key in GPU_KEYS[:-1]:
        if value := resources.get(key):
            return int(value) if key != "gpu_model" and str(value).isdigit() else 1
    gres = re.fullmatch(r"gpu(:.*?)??(:(?P<count>\d+))?", str(resources.get("gres")))
    return int(gres["count"] or 1) if gres else 0
