"""Simulated detector noise and lines, as SFTs cut from one complex time series per stretch of data.

A complex series has no mirror frequencies, so the edges of a narrow band are like its middle.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cwtracks.data.sfts import Window

SAMPLES_AT_ONCE = 2**20
# How far outside a band a line or signal still leaks into it: below 1e-5 of its power, even with no taper.
LEAKAGE_BINS = 128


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


def _taper(window: Window, samples: int) -> np.ndarray:
    taper = window((np.arange(samples) + 0.5) / samples)
    return np.asarray(taper / np.sqrt(np.mean(taper**2)))


def _batches(rows: np.ndarray, samples: int) -> Iterator[np.ndarray]:
    size = max(SAMPLES_AT_ONCE // samples, 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _rate(grid: Grid) -> int:
    """A whole number of samples a second, so that every SFT starts on a sample."""
    return int(np.ceil((grid.n_bins + 2 * LEAKAGE_BINS) / grid.tsft))


def white_noise(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """[SFT, bin] with E|x|² = 1."""
    from scipy import fft

    rate, tsft = _rate(grid), int(grid.tsft)
    samples = rate * tsft
    taper = (_taper(grid.window, samples) / np.sqrt(2 * samples)).astype(np.float32)
    # Gaps are closed up: nothing is correlated across them.
    seconds = np.r_[0, np.cumsum(np.minimum(np.diff(grid.start), tsft))].astype(np.int64)
    carrier = np.exp(2j * np.pi * (grid.first_bin * seconds % tsft) / tsft).astype(np.complex64)
    data = np.empty((len(seconds), grid.n_bins), np.complex64)
    series, origin = np.empty(0, np.complex64), 0
    for rows in _batches(np.arange(len(seconds)), samples):
        offsets = rate * seconds[rows]
        kept, origin = series[offsets[0] - origin :], offsets[0]
        fresh = rng.standard_normal(2 * (offsets[-1] + samples - origin - len(kept)), np.float32)
        series = np.concatenate([kept, fresh.view(np.complex64)])
        cuts = np.lib.stride_tricks.sliding_window_view(series, samples)[offsets - origin]
        data[rows] = fft.fft(cuts * taper)[:, : grid.n_bins] * carrier[rows, None]
    return data


def add_line(data: np.ndarray, grid: Grid, frequency: float, amplitude: float, on: tuple[float, float]) -> None:
    """Add amplitude × cos(2π frequency t) between the GPS times `on`."""
    from scipy import fft

    offset = frequency * grid.tsft - grid.first_bin
    if not -LEAKAGE_BINS < offset < grid.n_bins + LEAKAGE_BINS:
        return
    # Oversampled, so that the far side of the line's leakage does not wrap into the band.
    samples = fft.next_fast_len(4 * (grid.n_bins + LEAKAGE_BINS))
    x = (np.arange(samples) + 0.5) / samples
    wave = amplitude / 2 * grid.tsft / samples * _taper(grid.window, samples) * np.exp(2j * np.pi * offset * x)
    shift = np.exp(-1j * np.pi * np.arange(grid.n_bins) / samples)
    phase = np.exp(2j * np.pi * (frequency * (grid.start - grid.start[0]) % 1))
    begin, end = ((time - grid.start) / grid.tsft for time in on)
    whole = (begin <= 0) & (end >= 1)
    data[whole] += np.outer(phase[whole], shift * fft.fft(wave)[: grid.n_bins])
    for row in np.flatnonzero(~whole & (begin < 1) & (end > 0)):
        data[row] += phase[row] * shift * fft.fft(wave * ((x >= begin[row]) & (x < end[row])))[: grid.n_bins]


def add_burst(data: np.ndarray, grid: Grid, band: tuple[float, float], on: tuple[float, float], factor: float) -> None:
    """Raise the noise amplitude in `band` by `factor` while `on`: each SFT gets its window's share."""
    x = np.linspace(0, 1, 1025)
    energy = np.r_[0, np.cumsum(_taper(grid.window, 1024) ** 2)] / 1024
    begin, end = (np.interp((time - grid.start) / grid.tsft, x, energy) for time in on)
    rows, columns = end > begin, (grid.frequency >= band[0]) & (grid.frequency <= band[1])
    data[np.ix_(rows, columns)] *= np.sqrt(1 + (factor**2 - 1) * (end - begin)[rows, None])


def drifting_floor(times: np.ndarray, detector: str, amplitude: float) -> np.ndarray:
    """The factor on a detector's ASD, within 1 ± amplitude. The same for every band and seed."""
    rng = np.random.default_rng(list(detector.encode()))
    periods = 86400 * np.array([1.0, 3.7, 13.0]) * rng.uniform(0.8, 1.25, 3)
    waves = np.sin(2 * np.pi * (times[:, None] / periods + rng.random(3)))
    return np.asarray(1 + amplitude * waves.mean(axis=1))
