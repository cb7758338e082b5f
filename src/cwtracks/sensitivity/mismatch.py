"""What the engine and its bank make of a signal: the mismatch without noise, and the loudest z with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

from cwtracks.bank.draws import band_key
from cwtracks.data.gaussian import gaussian_like
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram, normalise
from cwtracks.engine.base import Engine
from cwtracks.engine.noise import captured_power
from cwtracks.engine.statistic import Statistic
from cwtracks.sensitivity.population import efficiency, loudness
from cwtracks.sensitivity.waveform import STRIP, Injector, Signal, Waveform, waveform

LEVELS = np.array([3.5, 5.0, 7.0, 10.0])  # mean z of the trial signals in noise
NEGLIGIBLE = 1e-4  # stands for a share that no trial showed
NOISE_FREE_Z = 200.0
STREAM = 1  # of random numbers


@dataclass(frozen=True)
class Mismatch:
    """A row for each trial signal. All z are those of the exact statistic."""

    mismatch: np.ndarray  # of the loudest template against the true parameters, without noise
    exact: np.ndarray  # noise-free z at the true parameters, over the z that the formula gives
    z_true: np.ndarray  # [trial, level] in Gaussian noise, at the true parameters
    z_found: np.ndarray  # [trial, level]: the loudest template that passes the filter, or NaN

    @property
    def weibull(self) -> tuple[float, float]:
        """The shape and the scale that fit the positive mismatches."""
        from scipy.stats import weibull_min

        positive = self.mismatch[self.mismatch > 0]
        if len(np.unique(positive)) < 3:
            return float("nan"), float("nan")
        shape, _, scale = weibull_min.fit(positive, floc=0)
        return float(shape), float(scale)

    def exceeds(self, z: np.ndarray, threshold: np.ndarray, widening: float) -> np.ndarray:
        """The chance that the engine reports more than `threshold` for a signal of mean `z`: [z, threshold].

        In noise the loudest of many close templates gains on the nearest one, by more the weaker the signal.
        At each level the z found is regressed on the noise at the true parameters, whose distribution is
        known: a unit Gaussian, widened by the signal.
        """
        kept = self.exact * (1 - self.mismatch)
        fits = []
        for level, z_true, z_found in zip(LEVELS, self.z_true.T, self.z_found.T, strict=True):
            found = np.isfinite(z_found)
            noise, gain = z_true - level * self.exact, z_found - level * kept.mean()
            if found.sum() < 5:
                fits.append((0.0, 1.0, 0.0, found.mean()))
                continue
            # Where some are lost, those found had lucky noise, and that belongs in their mean.
            lucky = noise[found].mean() - noise.mean()
            slope, intercept = np.polyfit(noise[found], gain[found], 1)
            scatter = np.var(gain[found] - slope * noise[found], ddof=2)
            narrowing = noise[found].var() / noise.var()
            fits.append((intercept + slope * lucky, slope**2 * narrowing, scatter, found.mean()))
        gain, coupling, scatter, _ = (np.interp(z, LEVELS, column) for column in np.transpose(fits))
        beyond = np.maximum(z, LEVELS[-1])
        mean = kept.mean() * z + gain * LEVELS[-1] / beyond
        variance = coupling * (1 + widening * z) + scatter + kept.var() * (beyond**2 - LEVELS[-1] ** 2)
        # With no filter a template is reported however weak the signal, and ever more of its z is noise.
        lost = 1 - np.transpose(fits)[3]
        # The share lost is a tail, which falls off exponentially between the levels.
        log_lost = np.log(np.maximum([lost[0] > 0, *lost, 0], NEGLIGIBLE))
        found = 1 + NEGLIGIBLE - np.exp(np.interp(z, [0, *LEVELS, 2 * LEVELS[-1]], log_lost))
        mean += np.maximum(LEVELS[0] - z, 0) * max(fits[0][0] - fits[1][0], 0) / (LEVELS[1] - LEVELS[0])
        return np.asarray(found[:, None] * ndtr((mean[:, None] - threshold) / np.sqrt(variance)[:, None]))


def measure_mismatch(
    engine: Engine,
    spectrogram: Spectrogram,
    trials: int,
    track: Callable[[range], Iterable[int]] = iter,
) -> Mismatch:
    """Search for `trials` signals in Gaussian noise that has the timestamps and the level of `spectrogram`."""
    region = engine.region
    address = (engine.boxes.settings.seed, band_key(region.band), STREAM)
    noise = gaussian_like(_blank(spectrogram), spectrogram.psd, np.random.default_rng(address))
    data = normalise(noise, spectrogram.states)
    noisy, injector = Statistic(data, region.model), Injector(noise, data)
    del noise
    rows = []
    for trial in track(range(trials)):
        signal = Signal.draw(region, *address, trial)
        wave, search = waveform(region.model, signal, data), engine.around(signal.p, noisy)
        h0_squared = data.sqrt_sn**2 / loudness(noisy, signal)  # for a mean z of one
        row = list(noise_free_mismatch(engine, noisy, signal, wave))
        for level in LEVELS:
            injected = noisy.with_power(wave.first_bins, injector.normalised(wave, np.sqrt(level * h0_squared)))
            row += [injected.score(signal.p).z[0], _loudest(search(injected))]
        rows.append(row)
    table = np.array(rows)
    return Mismatch(table[:, 0], table[:, 1], table[:, 2::2], table[:, 3::2])


def noise_free_mismatch(engine: Engine, statistic: Statistic, signal: Signal, wave: Waveform) -> tuple[float, float]:
    """The mismatch of one signal, and its z at the true parameters over the z that the formula gives."""
    data = statistic.spectrogram
    h0_squared = NOISE_FREE_Z * data.sqrt_sn**2 / loudness(statistic, signal)
    # No running median acts here, so η is whole.
    h0_squared *= efficiency(statistic) / captured_power(data.window)
    power = np.abs(wave.strips) ** 2 * (4 * h0_squared / (data.tsft * data.psd))[:, None]
    columns = np.clip(wave.first_bins[:, None] + np.arange(STRIP) - data.first_bin, 0, data.power.shape[1] - 1)
    alone = statistic.without_noise().with_power(wave.first_bins, statistic.noise.mean[0][columns] + power)
    exact = alone.score(signal.p).z[0]
    # Without noise the number count means nothing.
    nearest = _loudest(engine.unfiltered().around(signal.p, statistic)(alone))
    return 1 - np.nan_to_num(nearest) / exact, exact / NOISE_FREE_Z


def _loudest(table: pd.DataFrame) -> float:
    return float(table["z"].max())


def _blank(data: Spectrogram) -> SFTs:
    """SFTs of the shape that `data` came from."""
    empty = np.broadcast_to(np.complex64(0), (len(data.time), data.power.shape[1] + 2 * WING))
    start = data.time - data.tsft / 2
    return SFTs(empty, data.first_bin - WING, data.tsft, start, data.detector, data.detectors, data.window)
