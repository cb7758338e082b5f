"""How a band's boxes and injections are split into jobs."""

import math
from typing import NamedTuple

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.engine.base import Engine

JOB_SECONDS = 3600.0  # the longest job, unless the config sets a length
HALVING_SECONDS = (20, 240, 960)  # Work of at least these lengths is split into 2, 4 and 8 jobs.
MIN_WHOLE_TILES = 16  # Jobs of at least this many tiles get whole tiles, because the boxes of a tile share work.


class Grouping(NamedTuple):
    """The sizes of a band's jobs. They are stored, so that a band that has begun keeps them if the rates change.

    The frozen campaign holds the fields in this order. Release 0.1.0 stored only the first two.
    """

    identity: str  # `Band.identity`, or empty if only the jobs of the injections are known
    boxes_per_job: int  # in the largest job
    equal_work_jobs: int = 0  # the number of jobs for `cuts_of_equal_work`, or 0 if each has `boxes_per_job` boxes
    injections: int = 0  # in the whole band
    injections_per_job: int = 0


def job_count(seconds: float, job_minutes: float | None = None, on_gpu: bool = False) -> int:
    """Return the number of jobs for so many `seconds` of work.

    By default a job lasts up to an hour. On CPUs, shorter work is split too, so that it keeps a few cores busy.
    """
    if job_minutes:
        return math.ceil(seconds / (60 * job_minutes))
    # Each of HALVING_SECONDS that the work reaches doubles the number of jobs.
    halvings = 0 if on_gpu else sum(seconds >= least for least in HALVING_SECONDS)
    return max(math.ceil(seconds / JOB_SECONDS), int(2**halvings))


def cuts_of_equal_work(engine: Engine, jobs: int) -> Integer[np.ndarray, " cut"]:
    """Return the first box of each job and then the number of boxes, such that the jobs have about equal work.

    There are fewer than `jobs` if the engine's boxes cannot be split so finely.
    """
    boxes = engine.boxes.count
    if jobs == 1:
        return np.array([0, boxes])
    # Large jobs are cut between tiles. Small ones are cut in units of the fewest boxes that are worth a job.
    unit = engine.tile_size if boxes / jobs >= MIN_WHOLE_TILES * engine.tile_size else engine.min_job_boxes
    # `work` is the work that is done after each of some equal runs of boxes. Interpolating the box against it gives the
    # boxes at which it reaches equal steps. These are rounded to multiples of `unit`, and any that coincide are merged.
    work = np.append(0, np.cumsum(engine.relative_work()))
    ends = np.interp(np.linspace(0, work[-1], min(jobs, boxes // unit) + 1), work, np.linspace(0, boxes, len(work)))
    return np.unique(unit * np.rint(ends / unit).astype(np.int64))


def split_range(total: int, size: int) -> list[range]:
    """Return range(`total`) in pieces of this `size`. The last piece may be shorter."""
    return [range(first, min(first + size, total)) for first in range(0, total, size)]
