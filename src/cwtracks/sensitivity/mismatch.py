"""What the engine and its bank make of a signal: the mismatch without noise, and the loudest z with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cwtracks.bank.draws import band_key
from cwtracks.data.gaussian import gaussian_like
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram, normalise
from cwtracks.engine.base import Engine, NearSearch
from cwtracks.models.base import Templates
from cwtracks.statistic.detection import DetectionStatistic, StatisticFactory, Waves
from cwtracks.statistic.signal import Signal, batches_of, templates_of

LEVELS = np.array([3.5, 5.0, 7.0, 10.0])  # mean z of the trial signals in noise
NOISE_FREE_Z = 200.0
STREAM = 1  # of random numbers


@dataclass(frozen=True)
class Mismatch:
    """A row for each trial signal. All z are those of the exact statistic."""

    mismatch: np.ndarray  # Eq. (24): of the loudest template against the true parameters, without noise
    exact: np.ndarray  # noise-free z at the true parameters, over the z that the formula gives
    z_true: np.ndarray  # [trial, level] in Gaussian noise, at the true parameters
    z_found: np.ndarray  # [trial, level]: of the loudest box that finds the signal, or NaN

    @property
    def weibull(self) -> tuple[float, float]:
        """The shape and the scale that fit the positive mismatches."""
        from scipy.stats import weibull_min

        positive = self.mismatch[self.mismatch > 0]
        if len(np.unique(positive)) < 3:
            return float("nan"), float("nan")
        shape, _, scale = weibull_min.fit(positive, floc=0)
        return float(shape), float(scale)


def measure_mismatch(
    engine: Engine,
    statistic_factory: StatisticFactory,
    spectrogram: Spectrogram,
    trials: int,
    track: Callable[[range], Iterable[int]] = iter,
) -> Mismatch:
    """Search for `trials` signals in Gaussian noise that has the timestamps and the level of `spectrogram`."""
    region = engine.region
    address = (engine.boxes.settings.seed, band_key(region.band), STREAM)
    noise = gaussian_like(_blank(spectrogram), spectrogram.psd, np.random.default_rng(address))
    data = normalise(noise, spectrogram.states, spectrogram.moments)
    noisy = statistic_factory(data, region.model, noise)
    injector, state = noisy.injector(noise), engine.usual_state(noisy)
    del noise
    rows = []
    for batch in batches_of(track(range(trials)), noisy.signals_at_once):
        signals, injection_index = Signal.draw_many(region, address, batch), np.arange(len(batch))
        p, waves = templates_of(signals), noisy.waveforms(signals)
        search, h0_squared = engine.around(p, noisy, state), data.sqrt_sn**2 / noisy.mean_z_at_unit_depth(signals)
        columns = list(noise_free_mismatch(noisy, search, p, waves, h0_squared))
        for level in LEVELS:
            injected = injector(waves, np.sqrt(level * h0_squared))
            columns += [
                injected.score(p, injection_index).z,
                _loudest(engine.finding(search(injected), p, noisy), len(batch)),
            ]
            del injected  # before the next is made
        rows.append(np.transpose(columns))
    table = np.concatenate(rows)
    return Mismatch(table[:, 0], table[:, 1], table[:, 2::2], table[:, 3::2])


def noise_free_mismatch(
    statistic: DetectionStatistic, search: NearSearch, p: Templates, waves: Waves, h0_squared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each signal's mismatch, and its z at the true parameters over the z that the formula gives.

    `h0_squared` is that for a mean z of one.
    """
    alone = statistic.without_noise(waves, NOISE_FREE_Z * h0_squared)
    exact = alone.score(p, np.arange(len(h0_squared))).z
    # Without noise the number count means nothing.
    return 1 - np.nan_to_num(_loudest(search(alone, filtered=False), len(exact))) / exact, exact / NOISE_FREE_Z


def _loudest(table: pd.DataFrame, signals: int) -> np.ndarray:
    z = np.full(signals, np.nan)
    np.fmax.at(z, table.index, table["z"].to_numpy())
    return z


def _blank(data: Spectrogram) -> SFTs:
    """SFTs of the shape that `data` came from."""
    empty = np.broadcast_to(np.complex64(0), (len(data.time), data.power.shape[1] + 2 * WING))
    start = data.time - data.tsft / 2
    return SFTs(empty, data.first_bin - WING, data.tsft, start, data.detector, data.detectors, data.window)
