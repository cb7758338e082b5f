"""The time, memory and disk that each job needs. benchmarks/memory.py checks the memory."""

from collections.abc import Collection
from dataclasses import dataclass

from cwtracks.campaign.band import Band
from cwtracks.campaign.sources import Survey
from cwtracks.engine.base import Rates
from cwtracks.sensitivity.budget import MOST_CANDIDATES
from cwtracks.sensitivity.mismatch import LEVELS

STAGES = ("prepare", "search", "gather", "mismatch", "select", "inject")
START_SECONDS = 4.0  # imports, reading the band and compiling
BASE_BYTES = 500e6  # Python, JAX and its compiler
SNAKEMAKE_BYTES = 730e6  # the two processes above a job on SLURM, each of which imports this package
MEMORY_MARGIN = 1.2
BOX_BYTES = 100
RANK_BYTES = 5000  # in the optimiser's tables, for each box that it could reject or select
CANDIDATE_BYTES = 1000  # for a row of the campaign's table, with its copies
REPORT_BYTES = 200e6  # for the plots, and the programs that it starts
FRAME_SECONDS = 4096  # in GWOSC's files


@dataclass(frozen=True)
class Cost:
    """Of one job. Seconds are on the measured device for `search` and `inject`, and on a CPU core otherwise."""

    seconds: float
    memory_bytes: float  # to request: for all of the job's processes, with the margin
    jobs: int = 1


def stage_cost(band: Band, stage: str) -> Cost:
    engine, n_sfts, selection = band.engine, band.n_sfts, band.config.selection
    cells, boxes = n_sfts * band.bins[1], engine.boxes.count
    # For each SFT: the detector's state, and a weight for each patch of sky that an engine remembers.
    searching = 10 * cells + (800 + 1024) * n_sfts + engine.workspace_bytes()
    # A search near a signal holds several patches at once, and complex SFTs beside the spectrogram.
    injecting = searching + engine.workspace_bytes() + 40 * cells + 2500 * n_sfts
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
        memory = injecting
    elif stage == "select":
        most = _most_candidates(band)
        seconds = (min(boxes, 0.02 * boxes + most) + 4000) * n_sfts / Rates().exact + 2e-5 * boxes
        memory = 14 * cells + 4 * BOX_BYTES * boxes + RANK_BYTES * min(boxes, 0.06 * boxes + most)
    else:
        jobs = len(band.inject_jobs)
        each = band.n_injections / max(jobs, 1)
        seconds, memory = each * engine.near_seconds(n_sfts, band.rates), injecting + BOX_BYTES * boxes
    return Cost(START_SECONDS + seconds, _request(memory), jobs)


def strain_cost(survey: Survey) -> Cost:
    """In float64: ten copies of an SFT's strain, and two frames that are kept while a third is read."""
    return Cost(1500, _request(8 * _sample_rate(survey) * (10 * survey.tsft + 3 * FRAME_SECONDS)))


def summary_cost(bands: Collection[Band]) -> Cost:
    """Of `tables` and of `report`, which run on the controller under the run's own Snakemake."""
    # As many boxes again may be rejected, and those have rows too.
    rows = sum(min(band.engine.boxes.count, 2 * _most_candidates(band)) for band in bands)
    return Cost(0.6 * len(bands), MEMORY_MARGIN * (BASE_BYTES + REPORT_BYTES + CANDIDATE_BYTES * rows))


def disk_bytes(band: Band) -> float:
    """Complex SFTs and spectrogram; the boxes, once per job and once gathered; the injections."""
    per_sft = 12 * band.bins[1] - 400 + 160
    return band.n_sfts * per_sft + 2 * BOX_BYTES * band.engine.boxes.count + 350 * band.n_injections + 1e6


def _request(data_bytes: float) -> float:
    return MEMORY_MARGIN * (SNAKEMAKE_BYTES + BASE_BYTES + data_bytes)


def _most_candidates(band: Band) -> int:
    selection = band.config.selection
    return max(*selection.n_cand, min(selection.budget or 0, MOST_CANDIDATES))


def _sample_rate(survey: Survey) -> float:
    """The highest that the strain can have, judging by the top frequency that may be searched in it."""
    top = survey.bins[-1][1] / survey.tsft if survey.bins else 8192
    if top <= 1024:
        return 2 * top
    # KAGRA's calibration ends at 1,500 Hz, whatever the rate.
    return 4096 if top <= 2048 and "K1" not in survey.n_sfts else max(16384, 2 * top)
