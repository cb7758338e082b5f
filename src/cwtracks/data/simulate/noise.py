"""Simulate detector noise and its artefacts directly as SFTs.

The SFTs are transforms of a complex, heterodyned time series. Such a series has no mirror frequencies, so the edges of
a narrow band are like its middle. Each `add_` function changes `data` in place, and its argument `on` holds the GPS
times at which the artefact begins and ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.data.gaussian import heterodyne_phase, white_transforms
from cwtracks.data.sfts import PerSFT, SFTData, Window
from cwtracks.units import DAY

# A line or a signal is simulated up to so many bins outside the band. From further away it leaks under 1e-5 of its
# power into a bin, even with no taper.
LEAKAGE_BINS = 128
LINE_OVERSAMPLING = 4  # This keeps the far side of a line's leakage from wrapping around into the band.
ROWS_AT_ONCE = 1024
BURST_STEPS = 1024  # the steps in which a window's energy is summed over an SFT
DRIFT_DAYS = (1.0, 3.7, 13.0)  # the periods of a drifting floor, which have no simple ratio between them
DRIFT_DETUNING = (0.8, 1.25)  # the range of a random factor on each period, so that detectors drift apart


@dataclass(frozen=True)
class SFTGrid:
    """The times and the bins of one detector's SFTs in one band. `tsft` and the GPS starts are whole seconds."""

    start: PerSFT
    tsft: float
    window: Window
    first_bin: int
    n_bins: int

    @property
    def frequency(self) -> np.ndarray:
        """The frequency of each bin, in Hz."""
        return (self.first_bin + np.arange(self.n_bins)) / self.tsft


@dataclass(frozen=True)
class Wander:
    """The swing of a line's frequency: it is offset by hertz × sin(2π (t - epoch) / seconds) at the GPS time t."""

    hertz: float
    seconds: float
    epoch: float


def _taper(window: Window, samples: int) -> np.ndarray:
    """Return the sampled window, scaled so that the mean square of the samples is exactly one."""
    taper = window.sampled(samples)
    return taper / np.sqrt(np.mean(taper**2))


def unit_noise(grid: SFTGrid, rng: np.random.Generator) -> SFTData:
    """Return SFTs of white Gaussian noise with E|x|² = 1."""
    # The rate is a whole number of samples a second, so that every SFT starts on a sample.
    rate, tsft = math.ceil((grid.n_bins + 2 * LEAKAGE_BINS) / grid.tsft), int(grid.tsft)
    # The series skips the gaps, since no noise is correlated across them.
    seconds = np.r_[0, np.cumsum(np.minimum(np.diff(grid.start), tsft))].astype(np.int64)
    data = white_transforms(rate * seconds, _taper(grid.window, rate * tsft), grid.n_bins, rng)
    data *= heterodyne_phase(grid.first_bin, seconds, tsft).astype(np.complex64)[:, None]
    return data


def add_line(data: SFTData, grid: SFTGrid, frequency: float, amplitude: float, on: tuple[float, float]) -> None:
    """Add the strain amplitude × cos(2π frequency t), with t counted from the start of the first SFT."""
    from scipy import fft

    offset = frequency * grid.tsft - grid.first_bin  # in bins above the band's first
    if not -LEAKAGE_BINS < offset < grid.n_bins + LEAKAGE_BINS:
        return
    samples = fft.next_fast_len(LINE_OVERSAMPLING * (grid.n_bins + LEAKAGE_BINS))
    x = (np.arange(samples) + 0.5) / samples  # the times of the samples, as fractions of an SFT
    # Half of a cosine's amplitude is at the positive frequency, and tsft / samples is the step of the Fourier integral.
    wave = amplitude / 2 * grid.tsft / samples * _taper(grid.window, samples) * np.exp(2j * np.pi * offset * x)
    # The samples lie half a step later than the FFT assumes, and `shift` corrects the phase for that.
    shift = np.exp(-1j * np.pi * np.arange(grid.n_bins) / samples)
    # All SFTs hold the same wave, apart from its phase at their start.
    phase = np.exp(2j * np.pi * (frequency * (grid.start - grid.start[0]) % 1))
    # The line begins and ends at these fractions of each SFT. The SFTs that it fills share one transform, and each
    # that it fills in part needs its own.
    begin, end = ((time - grid.start) / grid.tsft for time in on)
    whole = (begin <= 0) & (end >= 1)
    data[whole] += np.outer(phase[whole], shift * fft.fft(wave)[: grid.n_bins])
    for row in np.flatnonzero(~whole & (begin < 1) & (end > 0)):
        data[row] += phase[row] * shift * fft.fft(wave * ((x >= begin[row]) & (x < end[row])))[: grid.n_bins]


def add_wandering_line(
    data: SFTData, grid: SFTGrid, frequency: float, amplitude: float, on: tuple[float, float], wander: Wander
) -> None:
    """Add a line whose frequency wanders. Within an SFT the frequency is held at its value in the middle."""
    from scipy import fft

    reach = LEAKAGE_BINS + wander.hertz * grid.tsft  # the bins outside the band from which the line can be felt
    if not -reach < frequency * grid.tsft - grid.first_bin < grid.n_bins + reach:
        return
    samples = fft.next_fast_len(LINE_OVERSAMPLING * math.ceil(grid.n_bins + 2 * reach))
    # `x` is the time of each sample as a fraction of an SFT, and `middle` is the GPS time of each SFT's middle.
    x, middle = (np.arange(samples) + 0.5) / samples, grid.start + grid.tsft / 2
    angle = 2 * np.pi * (middle - wander.epoch) / wander.seconds
    hertz = frequency + wander.hertz * np.sin(angle)
    # `cycles` is the integral of the frequency up to the middle of each SFT. `phase` goes back from there to the SFT's
    # start, and is in cycles too.
    cycles = frequency * (middle - wander.epoch) - wander.hertz * wander.seconds / (2 * np.pi) * np.cos(angle)
    phase = (cycles - hertz * grid.tsft / 2) % 1
    begin, end = ((time - grid.start) / grid.tsft for time in on)
    # As in `add_line`, `taper` has the amplitude at the positive frequency and the step in time, and `shift` corrects
    # for samples that lie half a step late.
    taper = amplitude / 2 * grid.tsft / samples * _taper(grid.window, samples)
    shift = np.exp(-1j * np.pi * np.arange(grid.n_bins) / samples)
    active = np.flatnonzero((begin < 1) & (end > 0))  # the SFTs during which the line is on
    for rows in np.array_split(active, len(active) // ROWS_AT_ONCE + 1):
        turns = phase[rows, None] + (hertz[rows, None] * grid.tsft - grid.first_bin) * x
        wave = taper * np.exp(2j * np.pi * turns) * ((x >= begin[rows, None]) & (x < end[rows, None]))
        data[rows] += shift * fft.fft(wave)[:, : grid.n_bins]


def add_bump(data: SFTData, grid: SFTGrid, height: np.ndarray, on: tuple[float, float], factor: float) -> None:
    """Multiply the noise power by 1 + (factor² - 1) × height, where `height` has a value for each bin.

    An SFT that is only partly within `on` gets the share of the excess that its window's energy has there.
    """
    x = np.linspace(0, 1, BURST_STEPS + 1)
    # `energy` is the share of the window's energy that lies before the fraction `x` of an SFT.
    energy = np.r_[0, np.cumsum(_taper(grid.window, BURST_STEPS) ** 2)] / BURST_STEPS
    begin, end = (np.interp((time - grid.start) / grid.tsft, x, energy) for time in on)
    share = end - begin
    data[share > 0] *= np.sqrt(1 + (factor**2 - 1) * np.outer(share[share > 0], height))


def add_burst(data: SFTData, grid: SFTGrid, band: tuple[float, float], on: tuple[float, float], factor: float) -> None:
    """Multiply the noise amplitude by `factor` between the two frequencies of `band`."""
    low, high = band
    add_bump(data, grid, (grid.frequency >= low) & (grid.frequency <= high), on, factor)


def drifting_floor(times: PerSFT, detector: str, amplitude: float) -> PerSFT:
    """Return the factor on a detector's ASD at each GPS time. It stays within 1 ± amplitude.

    The detector's name seeds the drift, so that it is the same in every band and for every seed of the noise.
    """
    rng = np.random.default_rng(list(detector.encode()))
    periods = DAY * np.array(DRIFT_DAYS) * rng.uniform(*DRIFT_DETUNING, len(DRIFT_DAYS))
    waves = np.sin(2 * np.pi * (times[:, None] / periods + rng.random(len(periods))))
    return 1 + amplitude * waves.mean(axis=1)
