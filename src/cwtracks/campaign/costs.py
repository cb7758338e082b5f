"""The time, memory and disk that each job of a band needs."""

from dataclasses import dataclass

from cwtracks.campaign.band import Band
from cwtracks.engine.base import Rates
from cwtracks.sensitivity.budget import MOST_CANDIDATES
from cwtracks.sensitivity.mismatch import LEVELS

STAGES = ("prepare", "search", "gather", "mismatch", "select", "inject")
START_SECONDS = 4.0  # imports, reading the band and compiling
BASE_BYTES = 600e6  # Python, JAX and its compiler
BOX_BYTES = 100
RANK_BYTES = 5000  # in the optimiser's tables, for each box that it could reject or select


@dataclass(frozen=True)
class Cost:
    """Of one job. Seconds are on the measured device for `search` and `inject`, and on a CPU core otherwise."""

    seconds: float
    memory_bytes: float
    jobs: int = 1


def stage_cost(band: Band, stage: str) -> Cost:
    engine, n_sfts, selection = band.engine, band.n_sfts, band.config.selection
    cells, boxes = n_sfts * band.bins[1], engine.boxes.count
    searching = 10 * cells + 800 * n_sfts + engine.workspace_bytes()
    jobs = 1
    if stage == "prepare":
        seconds, memory = 2e-7 * cells + 5e-5 * n_sfts, 40.0 * cells
    elif stage == "search":
        jobs = band.n_search_jobs
        share = max(band.boxes_per_job, engine.grain) / boxes
        seconds, memory = band.search_seconds * share, searching + 4 * BOX_BYTES * band.boxes_per_job
    elif stage == "gather":
        seconds, memory = 0.01 * band.n_search_jobs + 1e-6 * boxes, 3.0 * BOX_BYTES * boxes
    elif stage == "mismatch":
        seconds = selection.mismatch_trials * (len(LEVELS) + 1) * engine.near_seconds(n_sfts, Rates())
        memory = searching + 40 * cells
    elif stage == "select":
        most = max(*selection.n_cand, min(selection.budget or 0, MOST_CANDIDATES))
        seconds = (min(boxes, 0.02 * boxes + most) + 4000) * n_sfts / Rates().exact + 2e-5 * boxes
        memory = 14 * cells + 4 * BOX_BYTES * boxes + RANK_BYTES * min(boxes, 0.06 * boxes + most)
    else:
        jobs = len(band.inject_jobs)
        each = band.n_injections / max(jobs, 1)
        seconds, memory = (
            each * engine.near_seconds(n_sfts, band.rates),
            searching + 34 * cells + BOX_BYTES * boxes,
        )
    return Cost(START_SECONDS + seconds, BASE_BYTES + memory, jobs)


def disk_bytes(band: Band) -> float:
    """Complex SFTs and spectrogram; the boxes, once per job and once gathered; the injections."""
    per_sft = 12 * band.bins[1] - 400 + 160
    return band.n_sfts * per_sft + 2 * BOX_BYTES * band.engine.boxes.count + 350 * band.n_injections + 1e6
