"""One band of a campaign: its bank, its jobs, and the settings that decide each of its files."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, BankSettings
from cwtracks.bank.reach import Reach, measure_reach, require_trackable
from cwtracks.bank.region import Region
from cwtracks.campaign.config import Config
from cwtracks.campaign.digests import digest_of, versioned
from cwtracks.campaign.layout import band_name
from cwtracks.campaign.sources import Survey, band_fingerprint
from cwtracks.data.median import WING
from cwtracks.data.sfts import Window
from cwtracks.engine.base import Engine, Rates
from cwtracks.engine.choice import Choice, choose_engine
from cwtracks.engine.noise import GaussianNoise, extra_skew

AUTO_DEPTHS = 6
JOB_SECONDS = 3600.0


def job_count(seconds: float, job_minutes: float | None = None) -> int:
    """Jobs of the stated length. With none stated they last an hour, or less to keep a few cores busy."""
    if job_minutes:
        return math.ceil(seconds / (60 * job_minutes))
    return max(
        math.ceil(seconds / JOB_SECONDS),
        1 if seconds < 20 else 2 if seconds < 240 else 4 if seconds < 960 else 8,
    )


@dataclass(frozen=True)
class Band:
    config: Config
    survey: Survey
    region: Region
    rates: Rates
    outside: dict[str, str]  # digests of the user's own files: `lines`, `model_file`, and `model` with its imports
    earlier: tuple[str, int] | None = None  # the search digest and the boxes per job that an earlier run used

    @property
    def name(self) -> str:
        return band_name(self.region.band[0])

    @property
    def n_sfts(self) -> int:
        return sum(self.survey.n_sfts.values())

    @cached_property
    def reach(self) -> Reach:
        return measure_reach(self.region)

    @property
    def bins(self) -> tuple[int, int]:
        """The first bin and the number of bins to read: the tracks' reach and half a median window."""
        return self.reach.low - WING, self.reach.high - self.reach.low + 1 + 2 * WING

    @property
    def overlap_hz(self) -> float:
        """The greatest difference in f0 at which two tracks can still meet: both wings of the band."""
        return (self.reach.high - self.reach.low + 2 - self.region.bins) / self.survey.tsft

    @cached_property
    def choice(self) -> Choice:
        require_trackable(self.region, self.reach)
        search = self.config.search
        oversampling = PAPER_OVERSAMPLING if search.oversampling == "auto" else search.oversampling
        bank = BankSettings(oversampling, search.templates_per_box, search.min_boxes, self.config.seed)
        sigmas, sufficient = search.number_count_sigmas, search.oversampling == "auto"
        return choose_engine(search.engine, self.region, self.reach, bank, sigmas, self.n_sfts, sufficient)

    @property
    def engine(self) -> Engine:
        return self.choice.engine

    @cached_property
    def search_seconds(self) -> float:
        return self.engine.seconds(self.n_sfts, self.rates)

    @cached_property
    def boxes_per_job(self) -> int:
        if self.earlier and self.earlier[0] == self.digests["search"]:
            return self.earlier[1]
        search, boxes, tile = self.config.search, self.engine.boxes.count, self.engine.tile_size
        if search.boxes_per_job:
            return min(search.boxes_per_job, boxes)
        # Whole tiles where they fit, because the boxes of a tile share work.
        share = boxes / job_count(self.search_seconds, search.job_minutes)
        unit = tile if share >= tile else self.engine.grain
        return unit * math.ceil(share / unit)

    @property
    def n_search_jobs(self) -> int:
        return -(-self.engine.boxes.count // self.boxes_per_job)

    @property
    def search_jobs(self) -> list[range]:
        return _cut(self.engine.boxes.count, self.boxes_per_job)

    def far_tail(self, noise: GaussianNoise) -> GaussianNoise:
        """The distribution for false alarms, from the one that `select` stores."""
        return noise.skewed(extra_skew(Window(self.survey.window_beta), self.survey.overlap))

    @property
    def n_injections(self) -> int:
        injections = self.config.injections
        return injections.per_depth * (len(injections.depths or ()) or AUTO_DEPTHS)

    @cached_property
    def inject_jobs(self) -> list[range]:
        # At fixed rates, so that measuring a device leaves finished injections alone.
        jobs = job_count(self.n_injections * self.engine.near_seconds(self.n_sfts, Rates()))
        return _cut(self.n_injections, max(1, -(-self.n_injections // jobs)))

    @cached_property
    def data_digest(self) -> str:
        fingerprint = band_fingerprint(self.survey, *self.bins)
        return self._data_digest(versioned("strain", fingerprint) if self.config.data.strain else fingerprint)

    @property
    def unproven_digest(self) -> str | None:
        """The digest that version 0.1.0 gave these boxes, where it does not vouch for them.

        That version could take SFTs made from strain with other settings, and did not watch a model's imports.
        """
        data = self._data_digest(band_fingerprint(self.survey, *self.bins))
        digest = versioned("gather", self._search_digest(data, self.outside["model_file"]))
        return None if digest == self.digests["gather"] else digest

    @cached_property
    def digests(self) -> dict[str, str]:
        """For each stage, a digest of all that decides its result. A stage is redone when its own changes."""
        config, search = self.config, self._search_digest(self.data_digest, self.outside["model"])
        mismatch = versioned("mismatch", digest_of(search, config.selection.mismatch_trials))
        # Select reads both the trials and the gathered boxes.
        read = versioned("gather", mismatch)
        select = versioned("select", digest_of(read, config.selection.model_dump(), self.outside["lines"]))
        inject = versioned("inject", digest_of(select, config.injections.model_dump()))
        return {
            "prepare": self.data_digest,
            "search": search,
            "gather": versioned("gather", search),
            "mismatch": mismatch,
            "select": select,
            "inject": inject,
        }

    @property
    def settings(self) -> dict[str, Any]:
        """What the band's files record of their making."""
        return {
            "band": self.region.band,
            "engine": self.engine.name,
            "templates": self.engine.boxes.templates,
            "boxes": dict(zip(self.region.names, self.engine.boxes.shape, strict=True)),
            "run": asdict(self.region.model.run),
            "config": self.config.model_dump(mode="json", by_alias=True, exclude={"bands", "output"}),
        }

    def _data_digest(self, fingerprint: str) -> str:
        seed = self.config.seed if self.config.data.simulate else None
        return versioned("prepare", digest_of(fingerprint, self.bins, seed))

    def _search_digest(self, data_digest: str, model_digest: str) -> str:
        engine, model = self.engine, self.region.model
        bank = (asdict(engine.boxes.settings), engine.name, engine.boxes.shape, engine.count_sigmas)
        inputs = data_digest, self.region.band, self.config.model, asdict(model.run), model_digest, bank
        return versioned("search", digest_of(*inputs))


def _cut(total: int, size: int) -> list[range]:
    return [range(first, min(first + size, total)) for first in range(0, total, size)]
