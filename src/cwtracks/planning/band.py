"""One band of a campaign: its bank, its jobs, and the settings that decide each of its files."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from cwtracks.bank.extent import SHORTEST_COHERENCE, TrackExtent, measure_extent, require_trackable
from cwtracks.bank.hyperboxes import BankSettings
from cwtracks.bank.region import Region
from cwtracks.config.schema import Config
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.digests import digest_of
from cwtracks.engine.base import Engine, Rates
from cwtracks.engine.choice import Choice, choose_engine
from cwtracks.planning import first_release
from cwtracks.planning.grouping import Grouping, cuts_of_equal_work, in_equal_numbers, job_count
from cwtracks.sensitivity.false_alarm import NoisePeaks
from cwtracks.sources.summary import DataSummary, band_fingerprint
from cwtracks.statistic.choice import PAPER_STATISTIC, choose_statistic
from cwtracks.statistic.detection import DetectionStatistic, ExpectedSensitivity, Exposure, StatisticFactory
from cwtracks.statistic.table import TableSpec
from cwtracks.statistic.tail import GaussianNoise
from cwtracks.store.layout import band_name

HOST_SHARE = 0.02  # of a core's work, that the host of a GPU still does; benchmarks/gpu_counts.py measures it


@dataclass(frozen=True)
class Band:
    config: Config
    survey: DataSummary
    region: Region
    rates: Rates
    outside: dict[str, str]  # digests of the user's own files: `lines`, `model_file`, and `model` with its imports
    earlier: Grouping | None = None  # with which the band was begun

    @property
    def name(self) -> str:
        return band_name(self.region.band[0])

    @property
    def n_sfts(self) -> int:
        return sum(self.survey.n_sfts.values())

    @cached_property
    def extent(self) -> TrackExtent:
        """In the bins of the search."""
        return measure_extent(self.region)

    @cached_property
    def sft_bins(self) -> range:
        """Those that the tracks cover."""
        model, extent = self.region.model, self.extent
        if model.run.t_coh != self.survey.tsft:
            in_sfts = replace(model, run=replace(model.run, tsft=self.survey.tsft))
            extent = measure_extent(Region(in_sfts, self.region.band))
        return range(extent.low, extent.high + 1)

    @property
    def bins(self) -> tuple[int, int]:
        """The first bin and the number of bins to read: the tracks' reach and half a median window."""
        return self.sft_bins.start - WING, len(self.sft_bins) + 2 * WING

    @property
    def cells(self) -> int:
        return self.n_sfts * self.bins[1]

    @property
    def overlap_hz(self) -> float:
        """The greatest difference in f0 at which two tracks can still meet: both wings of the band."""
        return (self.extent.high - self.extent.low + 2 - self.region.bins) / self.region.model.run.t_coh

    @cached_property
    def choice(self) -> Choice:
        search = self.config.search
        shortest = SHORTEST_COHERENCE * self.survey.tsft if search.coherence else None
        require_trackable(self.region, self.extent, shortest, self.survey.overlap)
        oversampling = search.oversampling if isinstance(search.oversampling, float) else self.table_spec.oversampling
        bank = BankSettings(oversampling, search.templates_per_box, search.min_boxes, self.config.seed)
        sigmas, sufficient = search.number_count_sigmas, search.oversampling == "auto"
        return choose_engine(
            search.engine, self.region, self.extent, bank, sigmas, self.n_rows, sufficient, self.table_spec
        )

    @property
    def engine(self) -> Engine:
        return self.choice.engine

    @cached_property
    def statistic_factory(self) -> StatisticFactory:
        return choose_statistic(dict(self.config.search))

    @cached_property
    def table_spec(self) -> TableSpec:
        return self.statistic_factory.kind.table_spec(self.statistic_factory.settings, self._exposure(), self.sft_bins)

    @property
    def n_rows(self) -> int:
        """Of the statistic's tables."""
        return self.table_spec.rows or self.n_sfts

    def statistic(self, data: Spectrogram, sfts: SFTs | None = None) -> DetectionStatistic:
        return self.statistic_factory(data, self.region.model, sfts)

    def seconds(self, at: Callable[[Rates], float], gpu: bool = True) -> float:
        """For work that takes so long `at` given rates. A GPU that has not been measured counts as one core."""
        if not self.rates.is_gpu:
            return at(self.rates)
        return at(self.rates) + HOST_SHARE * at(Rates()) if gpu else at(Rates())

    @cached_property
    def search_seconds(self) -> float:
        return self.seconds(partial(self.engine.seconds, self.n_rows))

    @cached_property
    def grouping(self) -> Grouping:
        earlier, search, total = self.earlier, self.config.search, self.n_injections
        if earlier and earlier.identity == self.identity:
            if not earlier.injections_per_job:
                each = first_release.injections_per_job(self.engine, self.n_sfts, total)
                return earlier._replace(injections=total, injections_per_job=each)
            grouping = earlier
        elif search.boxes_per_job:
            grouping = Grouping(self.identity, min(search.boxes_per_job, self.engine.boxes.count))
        else:
            jobs = job_count(self.search_seconds, search.job_minutes, self.rates.is_gpu)
            grouping = Grouping(self.identity, int(np.diff(cuts_of_equal_work(self.engine, jobs)).max()), jobs)
        if grouping.injections_per_job and grouping.injections == total:
            return grouping
        # Cleaning and following up an injection keep the host busy, whatever the device.
        gpu = self.rates.is_gpu and not self.config.data.clean and self.config.follow_up is None
        jobs = job_count(total * self.seconds(partial(self.engine.near_seconds, self.n_rows), gpu), on_gpu=gpu)
        each = (earlier.injections_per_job if earlier and not earlier.identity else 0) or max(1, -(-total // jobs))
        return grouping._replace(injections=total, injections_per_job=each)

    @property
    def n_search_jobs(self) -> int:
        grouping = self.grouping
        return len(self._even_cuts) - 1 if grouping.even_jobs else -(-self.engine.boxes.count // grouping.boxes_per_job)

    @property
    def search_jobs(self) -> list[range]:
        if self.grouping.even_jobs:
            return [range(*pair) for pair in pairwise(self._even_cuts.tolist())]
        return in_equal_numbers(self.engine.boxes.count, self.grouping.boxes_per_job)

    @cached_property
    def _even_cuts(self) -> np.ndarray:
        return cuts_of_equal_work(self.engine, self.grouping.even_jobs)

    def expected_sensitivity(
        self, n_sfts: float | None = None, weights: Mapping[str, float] | None = None
    ) -> ExpectedSensitivity:
        """By default for all the SFTs, and for detectors of equal noise."""
        return self.statistic_factory.kind.expected_sensitivity(
            self.statistic_factory.settings, self._exposure(n_sfts, weights)
        )

    def _exposure(self, n_sfts: float | None = None, weights: Mapping[str, float] | None = None) -> Exposure:
        survey, share = self.survey, (n_sfts or self.n_sfts) / self.n_sfts
        counts, observing = ({key: share * x for key, x in each.items()} for each in (survey.n_sfts, survey.observing))
        weights, window = weights or dict.fromkeys(counts, 1.0), Window(survey.window_beta)
        return Exposure(
            survey.tsft, window, survey.overlap, survey.end - survey.start, counts, weights, observing, survey.stretch
        )

    def noise_peaks(self, noise: GaussianNoise) -> NoisePeaks:
        """For false alarms, from the distribution of z that `select` stores."""
        expected_sensitivity = self.expected_sensitivity()
        return NoisePeaks.of(self.engine, expected_sensitivity, noise.skewed(expected_sensitivity.extra_skew))

    @property
    def n_injections(self) -> int:
        return self.config.injections.count

    @property
    def inject_jobs(self) -> list[range]:
        return in_equal_numbers(self.n_injections, self.grouping.injections_per_job)

    @cached_property
    def fingerprint(self) -> str:
        """Of the files or the simulation that hold the band's bins."""
        return band_fingerprint(self.survey, *self.bins)

    def data_digest(self, fingerprint: str) -> str:
        """Of all that decides the band's SFTs."""
        return digest_of(fingerprint, self.bins, self.config.seed if self.config.data.simulate else None)

    def bank_digest(self, data_digest: str, model_digest: str) -> str:
        """Of all that decides each box's loudest template."""
        engine, model, statistic_factory = self.engine, self.region.model, self.statistic_factory
        bank = (asdict(engine.boxes.settings), engine.name, engine.boxes.shape, engine.count_sigmas)
        # The paper's statistic leaves no mark, so that stored searches stay current.
        named: tuple[Any, ...] = (
            ()
            if statistic_factory.kind is PAPER_STATISTIC
            else (statistic_factory.kind.name, dict(statistic_factory.settings))
        )
        named += (engine.state_columns,) if named and engine.state_columns else ()
        return digest_of(
            data_digest, self.region.band, self.config.model, asdict(model.run), model_digest, bank, *named
        )

    @cached_property
    def identity(self) -> str:
        """Stays the same for as long as the boxes do, whatever the versions of the stages."""
        return self.bank_digest(self.data_digest(self.fingerprint), self.outside["model"])

    @property
    def config_as_used(self) -> Config:
        """With what follows from the statistic filled in."""
        search = self.config.search
        search = search.model_copy(update={"oversampling": search.oversampling or self.table_spec.oversampling})
        model = self.config.model | {"roemer_delay": self.region.model.roemer_delay}
        return self.config.model_copy(update={"search": search, "model": model})

    @property
    def settings(self) -> dict[str, Any]:
        """What the band's files record of their making."""
        return {
            "band": self.region.band,
            "engine": self.engine.name,
            "templates": self.engine.boxes.templates,
            "boxes": dict(zip(self.region.names, self.engine.boxes.shape, strict=True)),
            "run": asdict(self.region.model.run),
            "config": self.config_as_used.model_dump(mode="json", by_alias=True, exclude={"bands", "output"}),
        }
