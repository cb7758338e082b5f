"""A band's follow-up: its rules, its jobs and their cost. benchmarks/follow_speed.py checks the figures."""

from cwtracks.bank.draws import band_key
from cwtracks.candidates.follow.follower import Follower
from cwtracks.candidates.follow.ladder import Rules
from cwtracks.config.schema import Config, FollowUpConfig
from cwtracks.data.sfts import SFTs
from cwtracks.models.base import Templates
from cwtracks.planning.band import Band
from cwtracks.planning.costs import REJECTED_SHARE, searching_bytes
from cwtracks.planning.grouping import job_count
from cwtracks.statistic.detection import DetectionStatistic

# A sample is half of the search's coherence in one detector, whether that has data or not.
CANDIDATE_SECONDS, CANDIDATE_SAMPLE_SECONDS = 0.025, 1.0e-6
INJECTION_COST = 1.6  # in noise candidates
COMPILE_SECONDS, CELL_SECONDS = 20.0, 1.6e-7
COMPILER_BYTES, CELL_BYTES, SAMPLE_BYTES, SFT_CELL_BYTES = 450e6, 36, 2000, 24


def rules_of(config: Config) -> Rules:
    """The bands are counted up to a power of ten, so that adding a few leaves finished verdicts as they are."""
    n_bands = 10 ** len(str(config.bands.count))
    return Rules(**(config.follow_up or FollowUpConfig()).model_dump(), n_bands=n_bands)


def follower_of(band: Band, statistic: DetectionStatistic, sfts: SFTs, typical: Templates | None = None) -> Follower:
    address = band.config.seed, band_key(band.region.band)
    return Follower(statistic, sfts, band.region, rules_of(band.config), address, typical)


def candidates(band: Band) -> float:
    """In noise."""
    selection, boxes = band.config.selection, band.engine.boxes.count
    selected = selection.budget / band.config.bands.count if selection.budget else max(selection.n_cand)
    return min(boxes, selected + REJECTED_SHARE * boxes)


def candidate_seconds(band: Band) -> float:
    return CANDIDATE_SECONDS + CANDIDATE_SAMPLE_SECONDS * _samples(band)


def seconds(band: Band) -> float:
    return candidates(band) * candidate_seconds(band)


def start_seconds(band: Band) -> float:
    return COMPILE_SECONDS + CELL_SECONDS * _samples(band) * _bins(band)


def jobs(band: Band) -> list[range]:
    """Each job begins by compiling, so there are fewer than the search would have for as much work."""
    count = job_count(max(seconds(band) - 2 * start_seconds(band), 1)) if band.config.follow_up else 0
    return [range(k, k + 1) for k in range(count)]


def memory_bytes(band: Band) -> float:
    return searching_bytes(band) + own_bytes(band)


def own_bytes(band: Band) -> float:
    return COMPILER_BYTES + _samples(band) * (CELL_BYTES * _bins(band) + SAMPLE_BYTES) + SFT_CELL_BYTES * band.cells


def _samples(band: Band) -> float:
    survey = band.survey
    return len(survey.n_sfts) * 2 * (survey.end - survey.start) / band.region.model.run.t_coh


def _bins(band: Band) -> float:
    """Of a block."""
    return band.bins[1] * (band.region.model.run.t_coh / band.survey.tsft)
