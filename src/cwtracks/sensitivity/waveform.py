"""Signals made directly in the SFT domain, from a model's track alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from cwtracks.bank.draws import uniform
from cwtracks.bank.region import Region
from cwtracks.data.detectors import antenna_patterns
from cwtracks.data.median import MEDIAN_BINS, MEDIAN_OF_EXPONENTIALS, WING
from cwtracks.data.sfts import SFTs, Window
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


class Injector:
    """Adds signals to complex SFTs, and normalises the bins around them afresh."""

    def __init__(self, sfts: SFTs, spectrogram: Spectrogram) -> None:
        # In units of each SFT's noise, in which float32 holds the power.
        self._scale = np.sqrt(2 / (sfts.tsft * spectrogram.psd))
        # A signal at the very edge of the region has side bins whose median windows run past the data.
        pad = 2 * SIDE
        self._data = np.pad(sfts.data * self._scale.astype(np.float32)[:, None], ((0, 0), (pad, pad)), "reflect")
        self._power = self._data.real**2 + self._data.imag**2
        self._first_bin = sfts.first_bin - pad

    def normalised(self, wave: Waveform, h0: float) -> np.ndarray:
        """The normalised power in the waveform's strips."""
        rows, columns = np.arange(len(self._data)), wave.first_bins - self._first_bin
        view = np.lib.stride_tricks.sliding_window_view
        data = (
            view(self._data, STRIP, axis=1)[rows, columns]
            + wave.strips * (h0 * self._scale).astype(np.float32)[:, None]
        )
        power = view(self._power, MEDIAN_BINS + 2 * SIDE, axis=1)[rows, columns - WING]
        power[:, WING : WING + STRIP] = strip = data.real**2 + data.imag**2
        # The strip's windows share all but 2·SIDE bins, and only the middle few of those can be a median.
        shared = np.sort(power[:, 2 * SIDE : MEDIAN_BINS])[:, WING - 2 * SIDE : WING + 1]
        ends = np.concatenate([power[:, : 2 * SIDE], power[:, MEDIAN_BINS:]], axis=1)
        contenders = np.empty((len(rows), STRIP, STRIP + 2 * SIDE), np.float32)
        contenders[..., :STRIP], contenders[..., STRIP:] = shared[:, None], view(ends, 2 * SIDE, axis=1)
        contenders.sort()
        return np.asarray(strip * np.float32(2 * MEDIAN_OF_EXPONENTIALS) / contenders[..., 2 * SIDE])
