"""Simulated detector noise and lines, as SFTs cut from one complex time series per stretch of data.

A complex series has no mirror frequencies, so the edges of a narrow band are like its middle.
"""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.data.gaussian import carrier, white_transforms
from cwtracks.data.sfts import Window
from cwtracks.units import DAY

# How far outside a band a line or signal still leaks into it: below 1e-5 of its power, even with no taper.
LEAKAGE_BINS = 128
LINE_OVERSAMPLING = 4  # so that the far side of a line's leakage does not wrap into the band
ROWS_AT_ONCE = 1024
BURST_STEPS = 1024  # in which a window's energy is summed over an SFT
DRIFT_DAYS = (1.0, 3.7, 13.0)  # periods of a drifting floor, with no simple ratio between them
DRIFT_DETUNING = (0.8, 1.25)  # the range of the factor on each, so that detectors drift apart


@dataclass(frozen=True)
class Grid:
    """The SFTs of one detector in one band. Tsft and the starts are whole seconds."""

    start: np.ndarray
    tsft: float
    window: Window
    first_bin: int
    n_bins: int

    @property
    def frequency(self) -> np.ndarray:
        return (self.first_bin + np.arange(self.n_bins)) / self.tsft


@dataclass(frozen=True)
class Wander:
    """A line's frequency swings as a sine, which passes zero at the GPS time `epoch`."""

    hertz: float
    seconds: float
    epoch: float


def _taper(window: Window, samples: int) -> np.ndarray:
    taper = window.sampled(samples)
    return np.asarray(taper / np.sqrt(np.mean(taper**2)))


def unit_noise(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """[SFT, bin] of white noise with E|x|² = 1."""
    # A whole number of samples a second, so that every SFT starts on a sample.
    rate, tsft = math.ceil((grid.n_bins + 2 * LEAKAGE_BINS) / grid.tsft), int(grid.tsft)
    # Gaps are closed up: nothing is correlated across them.
    seconds = np.r_[0, np.cumsum(np.minimum(np.diff(grid.start), tsft))].astype(np.int64)
    data = white_transforms(rate * seconds, _taper(grid.window, rate * tsft), grid.n_bins, rng)
    data *= carrier(grid.first_bin, seconds, tsft).astype(np.complex64)[:, None]
    return data


def add_line(data: np.ndarray, grid: Grid, frequency: float, amplitude: float, on: tuple[float, float]) -> None:
    """Add amplitude × cos(2π frequency t) between the GPS times `on`."""
    from scipy import fft

    offset = frequency * grid.tsft - grid.first_bin
    if not -LEAKAGE_BINS < offset < grid.n_bins + LEAKAGE_BINS:
        return
    samples = fft.next_fast_len(LINE_OVERSAMPLING * (grid.n_bins + LEAKAGE_BINS))
    x = (np.arange(samples) + 0.5) / samples
    wave = amplitude / 2 * grid.tsft / samples * _taper(grid.window, samples) * np.exp(2j * np.pi * offset * x)
    shift = np.exp(-1j * np.pi * np.arange(grid.n_bins) / samples)
    phase = np.exp(2j * np.pi * (frequency * (grid.start - grid.start[0]) % 1))
    begin, end = ((time - grid.start) / grid.tsft for time in on)
    whole = (begin <= 0) & (end >= 1)
    data[whole] += np.outer(phase[whole], shift * fft.fft(wave)[: grid.n_bins])
    for row in np.flatnonzero(~whole & (begin < 1) & (end > 0)):
        data[row] += phase[row] * shift * fft.fft(wave * ((x >= begin[row]) & (x < end[row])))[: grid.n_bins]


def add_wandering_line(
    data: np.ndarray, grid: Grid, frequency: float, amplitude: float, on: tuple[float, float], wander: Wander
) -> None:
    """Like `add_line`, with the frequency held during each SFT at its value in the middle."""
    from scipy import fft

    reach = LEAKAGE_BINS + wander.hertz * grid.tsft
    if not -reach < frequency * grid.tsft - grid.first_bin < grid.n_bins + reach:
        return
    samples = fft.next_fast_len(LINE_OVERSAMPLING * math.ceil(grid.n_bins + 2 * reach))
    x, middle = (np.arange(samples) + 0.5) / samples, grid.start + grid.tsft / 2
    angle = 2 * np.pi * (middle - wander.epoch) / wander.seconds
    hertz = frequency + wander.hertz * np.sin(angle)
    cycles = frequency * (middle - wander.epoch) - wander.hertz * wander.seconds / (2 * np.pi) * np.cos(angle)
    phase = (cycles - hertz * grid.tsft / 2) % 1
    begin, end = ((time - grid.start) / grid.tsft for time in on)
    taper = amplitude / 2 * grid.tsft / samples * _taper(grid.window, samples)
    shift, lit = np.exp(-1j * np.pi * np.arange(grid.n_bins) / samples), np.flatnonzero((begin < 1) & (end > 0))
    for rows in np.array_split(lit, len(lit) // ROWS_AT_ONCE + 1):
        turns = phase[rows, None] + (hertz[rows, None] * grid.tsft - grid.first_bin) * x
        wave = taper * np.exp(2j * np.pi * turns) * ((x >= begin[rows, None]) & (x < end[rows, None]))
        data[rows] += shift * fft.fft(wave)[:, : grid.n_bins]


def add_bump(data: np.ndarray, grid: Grid, height: np.ndarray, on: tuple[float, float], factor: float) -> None:
    """Raise the noise amplitude while `on`, by `factor` in the bins whose `height` is one."""
    share = _share_on(grid, on)
    data[share > 0] *= np.sqrt(1 + (factor**2 - 1) * np.outer(share[share > 0], height))


def _share_on(grid: Grid, on: tuple[float, float]) -> np.ndarray:
    """Of each SFT's window."""
    x = np.linspace(0, 1, BURST_STEPS + 1)
    energy = np.r_[0, np.cumsum(_taper(grid.window, BURST_STEPS) ** 2)] / BURST_STEPS
    begin, end = (np.interp((time - grid.start) / grid.tsft, x, energy) for time in on)
    return np.asarray(end - begin)


def add_burst(data: np.ndarray, grid: Grid, band: tuple[float, float], on: tuple[float, float], factor: float) -> None:
    """Raise the noise amplitude in `band` by `factor` while `on`: each SFT gets its window's share."""
    share, (low, high) = _share_on(grid, on), band
    rows, columns = share > 0, (grid.frequency >= low) & (grid.frequency <= high)
    data[np.ix_(rows, columns)] *= np.sqrt(1 + (factor**2 - 1) * share[rows, None])


def drifting_floor(times: np.ndarray, detector: str, amplitude: float) -> np.ndarray:
    """The factor on a detector's ASD, within 1 ± amplitude. The same for every band and seed."""
    rng = np.random.default_rng(list(detector.encode()))
    periods = DAY * np.array(DRIFT_DAYS) * rng.uniform(*DRIFT_DETUNING, len(DRIFT_DAYS))
    waves = np.sin(2 * np.pi * (times[:, None] / periods + rng.random(len(periods))))
    return np.asarray(1 + amplitude * waves.mean(axis=1))
