"""How a band's boxes and injections are cut into jobs."""

import math
from typing import NamedTuple

import numpy as np

from cwtracks.engine.base import Engine

JOB_SECONDS = 3600.0
HALVING_SECONDS = (20, 240, 960)  # work of so long is cut into 2, 4 and 8 jobs
WHOLE_TILES = 16  # a job with so many cuts none of them, because the boxes of a tile share work


class Grouping(NamedTuple):
    """A band keeps its jobs once it has begun, whatever the rates are later. Version 0.1.0 stored the first two."""

    identity: str  # of the band's boxes; empty if only the injections' jobs are known
    boxes_per_job: int  # at most
    even_jobs: int = 0  # if any, the search is cut into so many of equal work
    injections: int = 0
    injections_per_job: int = 0


def job_count(seconds: float, job_minutes: float | None = None, on_gpu: bool = False) -> int:
    """Jobs of the stated length. With none stated they last an hour, or less to keep a few cores busy."""
    if job_minutes:
        return math.ceil(seconds / (60 * job_minutes))
    halvings = 0 if on_gpu else sum(seconds >= least for least in HALVING_SECONDS)
    return max(math.ceil(seconds / JOB_SECONDS), int(2**halvings))


def cuts_of_equal_work(engine: Engine, jobs: int) -> np.ndarray:
    """The first box of each job, and the end of the last. There are fewer jobs if the boxes cannot be cut so finely."""
    boxes = engine.boxes.count
    if jobs == 1:
        return np.array([0, boxes])
    unit = engine.tile_size if boxes / jobs >= WHOLE_TILES * engine.tile_size else engine.grain
    work = np.append(0, np.cumsum(engine.relative_work()))
    ends = np.interp(np.linspace(0, work[-1], min(jobs, boxes // unit) + 1), work, np.linspace(0, boxes, len(work)))
    return np.unique(unit * np.rint(ends / unit).astype(np.int64))


def in_equal_numbers(total: int, size: int) -> list[range]:
    return [range(first, min(first + size, total)) for first in range(0, total, size)]
