"""What the plan, the estimate, the injections and the diagnostics need of a statistic, beyond what the engines do."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import Model, Templates, take
from cwtracks.statistic.base import Statistic
from cwtracks.statistic.signal import Generator, Signal, frequencies, signals_at_once
from cwtracks.statistic.table import TableSpec
from cwtracks.statistic.tail import GaussianNoise

TINY = 1e-30  # stands for a sum along a track of which cleaning has left nothing

Settings = Mapping[str, Any]
Waves = Any
"""A batch of signals, as a statistic's own `waveforms` gives them."""
Injector = Callable[[Waves, np.ndarray], "DetectionStatistic"]
"""From waveforms and their h0 to a statistic that has a *layer* for each: the data with that one signal added."""


@dataclass(frozen=True)
class PartScores:
    """z from parts of the data alone: [part, template]."""

    in_time: np.ndarray  # stretches of equal noise weight
    by_detector: np.ndarray  # the detectors that have data, in order
    due_by_detector: np.ndarray  # what a steady signal with the same total would give each


@dataclass(frozen=True)
class Response:
    """What signals from one sky position give at their own parameters.

    With F₊²A₊² + F×²A×² written as a sum of a², b² and ab, `z_per_pattern` is the mean z at depth 1 for a unit of each.
    """

    z_per_pattern: np.ndarray  # [3]; z falls as depth⁻²
    variance_per_z: float  # z has the variance 1 + this × its mean


@dataclass(frozen=True)
class Exposure:
    """What is known of the data from their headers."""

    tsft: float
    window: Window
    overlap: float
    span: float
    n_sfts: Mapping[str, float]  # by detector
    weights: Mapping[str, float]  # each one's 1 / Sn, over the mean of all SFTs
    observing: Mapping[str, float]  # as in DataSummary
    stretch: float


@dataclass(frozen=True)
class ExpectedSensitivity:
    """The statistic in steady Gaussian noise and averaged over the sky, known before there are any data."""

    noise: GaussianNoise
    extra_skew: float  # the skewness of z, over that of the distribution which `DetectionStatistic.noise` gives
    mean_z_at_unit_depth: float  # of a source that faces us
    variance_per_z: float
    offsets: np.ndarray  # in bins, of a track from the signal's
    kept: np.ndarray  # the share of a signal's z at each offset
    shared: np.ndarray  # the correlation in noise at each offset
    count_per_z: float = 0.8  # the σ of the filter that come with one σ of z
    usual_mismatch: float = 0.1  # with the default oversampling


class DetectionStatistic(Statistic):
    """One band's data, on the device. Where a method takes `one`, that is a single template.

    Where one takes a `injection_index`, that names an injection for each template. Without injections it is ignored.
    """

    name: ClassVar[str]
    reads_sfts: ClassVar[bool] = False  # the complex data; if so it is given `sfts`, and jobs get their file

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model)

    @classmethod
    @abstractmethod
    def settings_in(cls, search: Settings) -> Settings | None:
        """Its own keys of the config's `search` section, which enter the digest. None if they do not ask for it."""

    @abstractmethod
    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        """The exact statistic in each detector, and in at most so many stretches of time."""

    @abstractmethod
    def z_by_sft(self, one: Templates) -> np.ndarray:
        """What each SFT adds to a template's z."""

    @abstractmethod
    def noise(self, one: Templates) -> GaussianNoise:
        """The distribution of a template's z in Gaussian noise."""

    @abstractmethod
    def response(self, one: Templates) -> Response:
        """The mean and the variance of z for signals with this track, were nothing removed."""

    @abstractmethod
    def mean_z_at_unit_depth(self, signals: Sequence[Signal]) -> np.ndarray:
        """The same mean for each signal."""

    @abstractmethod
    def injector(self, sfts: SFTs) -> Injector:
        """Adds signals to the `sfts` that this statistic came from."""

    @abstractmethod
    def without_noise(self, waves: Waves, h0_squared: np.ndarray) -> "DetectionStatistic":
        """A layer for each signal, with the noise replaced by its mean."""

    @classmethod
    @abstractmethod
    def expected_sensitivity(cls, settings: Settings, exposure: Exposure) -> ExpectedSensitivity:
        """For the plan."""

    @classmethod
    def table_spec(cls, settings: Settings, exposure: Exposure, bins: range) -> TableSpec:
        """For a band whose tracks cover these `bins` of the SFTs."""
        return TableSpec()

    @property
    def signals_at_once(self) -> int:
        return signals_at_once(len(self.rows.time))

    def relative_z(self, p: Templates) -> np.ndarray:
        """A source's z on each track, over that with a flat noise floor and nothing removed.

        Its power follows the weights w and the floor's shape, so z goes as Σ w² / shape over the root of Σ w².
        """
        data, factors = self.spectrogram, []
        for one in (take(p, [k]) for k in range(len(p["f0"]))):
            squares = data.weights(one["alpha"][0], one["sin_delta"][0]) ** 2
            columns = self.columns(one)
            left, shape = squares * data.kept(columns), data.floor.along(columns) if data.floor else 1
            factors.append((left / shape).sum() / np.sqrt(left.sum() * squares.sum() + TINY))
        return np.array(factors)

    def columns(self, one: Templates) -> np.ndarray:
        """For each SFT, the spectrogram's column nearest to the track."""
        data = self.spectrogram
        return np.asarray(np.rint(frequencies(self.model, data, one) * data.tsft).astype(np.int64) - data.first_bin)

    def kept(self, one: Templates) -> np.ndarray:
        """For each SFT, whether cleaning has left the cell that the template reads."""
        return self.spectrogram.kept(self.columns(one))

    def waveforms(self, signals: Sequence[Signal]) -> Waves:
        return self._generator(signals)

    @cached_property
    def _generator(self) -> Generator:
        return Generator(self.model, self.spectrogram)


@dataclass(frozen=True)
class StatisticFactory:
    """A statistic with its settings, before it has data."""

    kind: type[DetectionStatistic]
    settings: Settings

    def __call__(self, spectrogram: Spectrogram, model: Model, sfts: SFTs | None = None) -> DetectionStatistic:
        return self.kind(spectrogram, model, self.settings, sfts if self.kind.reads_sfts else None)
