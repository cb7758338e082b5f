"""One band of a campaign: its bank, its jobs, and the settings that decide each of its files."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, BankSettings
from cwtracks.bank.reach import Reach, measure_reach, require_trackable
from cwtracks.bank.region import Region
from cwtracks.config.schema import Config
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.digests import digest_of
from cwtracks.engine.base import Engine, Rates
from cwtracks.engine.choice import Choice, choose_engine
from cwtracks.sources.survey import Survey, band_fingerprint
from cwtracks.statistic.base import Outlook, Recipe, Statistic
from cwtracks.statistic.choice import PAPER_STATISTIC, choose_statistic
from cwtracks.statistic.tail import GaussianNoise
from cwtracks.store.layout import band_name

AUTO_DEPTHS = 6
JOB_SECONDS = 3600.0
HALVING_SECONDS = (20, 240, 960)  # work of so long is cut into 2, 4 and 8 jobs


def job_count(seconds: float, job_minutes: float | None = None) -> int:
    """Jobs of the stated length. With none stated they last an hour, or less to keep a few cores busy."""
    if job_minutes:
        return math.ceil(seconds / (60 * job_minutes))
    return max(math.ceil(seconds / JOB_SECONDS), 2 ** sum(seconds >= least for least in HALVING_SECONDS))


@dataclass(frozen=True)
class Band:
    config: Config
    survey: Survey
    region: Region
    rates: Rates
    outside: dict[str, str]  # digests of the user's own files: `lines`, `model_file`, and `model` with its imports
    earlier: tuple[str, int] | None = None  # the `identity` and the boxes per job with which the band was begun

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
    def cells(self) -> int:
        return self.n_sfts * self.bins[1]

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
    def recipe(self) -> Recipe:
        return choose_statistic(dict(self.config.search))

    def statistic(self, data: Spectrogram, sfts: SFTs | None = None) -> Statistic:
        return self.recipe(data, self.region.model, sfts)

    @cached_property
    def search_seconds(self) -> float:
        return self.engine.seconds(self.n_sfts, self.rates)

    @cached_property
    def boxes_per_job(self) -> int:
        if self.earlier and self.earlier[0] == self.identity:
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

    def outlook(self, n_sfts: float) -> Outlook:
        survey = self.survey
        return self.recipe.kind.outlook(
            self.recipe.settings, n_sfts, survey.tsft, Window(survey.window_beta), survey.overlap
        )

    def far_tail(self, noise: GaussianNoise) -> GaussianNoise:
        """The distribution for false alarms, from the one that `select` stores."""
        return noise.skewed(self.outlook(self.n_sfts).extra_skew)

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
    def fingerprint(self) -> str:
        """Of the files or the simulation that hold the band's bins."""
        return band_fingerprint(self.survey, *self.bins)

    def data_digest(self, fingerprint: str) -> str:
        """Of all that decides the band's SFTs."""
        return digest_of(fingerprint, self.bins, self.config.seed if self.config.data.simulate else None)

    def bank_digest(self, data_digest: str, model_digest: str) -> str:
        """Of all that decides each box's loudest template."""
        engine, model, recipe = self.engine, self.region.model, self.recipe
        bank = (asdict(engine.boxes.settings), engine.name, engine.boxes.shape, engine.count_sigmas)
        # The paper's statistic leaves no mark, so that stored searches stay current.
        named = () if recipe.kind is PAPER_STATISTIC else (recipe.kind.name, dict(recipe.settings))
        return digest_of(
            data_digest, self.region.band, self.config.model, asdict(model.run), model_digest, bank, *named
        )

    @cached_property
    def identity(self) -> str:
        """Stays the same for as long as the boxes do, whatever the versions of the stages."""
        return self.bank_digest(self.data_digest(self.fingerprint), self.outside["model"])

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


def _cut(total: int, size: int) -> list[range]:
    return [range(first, min(first + size, total)) for first in range(0, total, size)]
