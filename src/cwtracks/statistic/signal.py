"""Signals made directly in the SFT domain, from a model's track alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.data.detectors import antenna_patterns
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import TWO_PI, Model, Templates, direction

SIDE = 4  # bins kept on each side of the track
STRIP = 2 * SIDE + 1
_OFFSETS, _DRIFTS = np.linspace(-0.5, 0.5, 129), np.linspace(-1.5, 1.5, 25)


@dataclass(frozen=True)
class Signal:
    p: Templates  # of length one
    cosi: float
    psi: float
    phi0: float = 0.0

    @classmethod
    def draw(cls, region: Region, *address: int) -> "Signal":
        """An isotropically oriented source from the region's population."""
        u = uniform(*address, np.arange(len(region.axes) + 3))
        return cls(region.population(u[None, 3:]), 2 * u[0] - 1, np.pi * u[1], TWO_PI * u[2])

    def response(self, spectrogram: Spectrogram) -> np.ndarray:
        """F₊A₊ - i F×A× in each SFT: the polarisations are in quadrature."""
        a, b = antenna_patterns(spectrogram.states.tensor, self.p["alpha"][0], self.p["sin_delta"][0])
        cos, sin = np.cos(2 * self.psi), np.sin(2 * self.psi)
        return np.asarray((a * cos + b * sin) * (1 + self.cosi**2) / 2 - 1j * (b * cos - a * sin) * self.cosi)


@dataclass(frozen=True)
class Waveform:
    first_bins: np.ndarray  # of each SFT's strip
    strips: np.ndarray  # [SFT, STRIP] for h0 = 1, in LALSuite's normalisation


def frequencies(model: Model, data: Spectrogram, p: Templates) -> np.ndarray:
    """The track of one template through every SFT, in Hz."""
    t, states = data.time - model.run.middle, data.states
    return np.asarray(p["f0"] + model.observed(p, direction(p), t, states.velocity, states.position, np) / data.tsft)


def waveform(model: Model, signal: Signal, spectrogram: Spectrogram) -> Waveform:
    """A chirp in each SFT, whose phase runs on between SFTs so that overlapping ones agree.

    The source's clock lags by the light time to the barycentre, whether or not the search follows that.
    """
    tsft, states, n = spectrogram.tsft, spectrogram.states, direction(signal.p)
    doppler, turning, delay = ((n * x).sum(axis=0) for x in (states.velocity, states.acceleration, states.position))
    t = spectrogram.time - model.run.middle + delay
    before, offset, after = (
        model.track(signal.p, t + step, doppler + turning * step, np) for step in (-tsft / 2, 0, tsft / 2)
    )
    frequency = signal.p["f0"] + offset
    cycles = np.cumsum(np.diff(spectrogram.time) * (frequency[1:] + frequency[:-1]) / 2 % 1)
    nearest = np.rint(frequency * tsft).astype(np.int64)
    # A bin's phase counts from the start of the SFT and the chirp's from its middle.
    phase = TWO_PI * np.concatenate([[0], cycles]) + np.pi * (nearest % 2) + signal.phi0
    amplitude = (tsft / 2 * signal.response(spectrogram) * np.exp(1j * phase)).astype(np.complex64)
    shape = _chirps(spectrogram.window)[
        _step(_DRIFTS, (after - before) * tsft), _step(_OFFSETS, frequency * tsft - nearest)
    ]
    return Waveform(nearest - SIDE, amplitude[:, None] * shape)


def _step(grid: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.clip(np.rint((value - grid[0]) / (grid[1] - grid[0])), 0, len(grid) - 1).astype(np.int64)


@cache
def _chirps(window: Window) -> np.ndarray:
    """The transform of a windowed chirp of unit amplitude: [drift, offset from the nearest bin, bin]."""
    x = (np.arange(256) + 0.5) / 256
    cycles = _OFFSETS[:, None] * (x - 0.5) + _DRIFTS[:, None, None] * (x - 0.5) ** 2 / 2
    spectrum = np.fft.fft(window(x) * np.exp(2j * np.pi * cycles), norm="forward")
    bins = np.arange(-SIDE, SIDE + 1)
    return np.asarray(spectrum[..., bins] * np.exp(-1j * np.pi * bins / 256), np.complex64)
