"""From strain to SFTs: high-pass filter, gates, window and transform."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cwtracks.data.names import lal_window
from cwtracks.data.segments import segments_where, union
from cwtracks.data.sfts import Window
from cwtracks.data.strain.files import Piece

FILTER_ORDER = 10
# In periods of the high-pass frequency: what is read beyond an SFT, and what is mirrored at the ends of the strain.
SETTLING_CYCLES, MIRRORED_CYCLES = 30, 10
UNIT_GAIN_RATIO = 8  # from this multiple of its frequency up, the filter's gain is 1 to the last digit
WHITENING_SECONDS = 2
WHITENING_PADDING = 4 * WHITENING_SECONDS
MEDIAN_ABSOLUTE = 0.6745  # the median of |x| for a Gaussian, in σ
# A gate is zero for this long on either side of a glitch, and then takes as long again to open.
GATE_SECONDS = 0.25


@dataclass(frozen=True)
class ConditioningSettings:
    tsft: int
    window: Window
    highpass: float = 0.0
    gate: float | None = None
    max_zero_seconds: float = 1.0

    @property
    def padding(self) -> int:
        """Seconds read on either side of an SFT, in which the filters' transients die away."""
        settling = math.ceil(SETTLING_CYCLES / self.highpass) if self.highpass else 0
        return max(settling, WHITENING_PADDING if self.gate else 0, math.ceil(self.max_zero_seconds))


@dataclass
class Transformer:
    """Makes one detector's SFTs, each from its own stretch of strain, so that memory stays flat."""

    pieces: Sequence[Piece]
    segments: np.ndarray  # whole GPS seconds that may be read
    recipe: ConditioningSettings
    gates: list[tuple[float, float]] = field(default_factory=list)  # GPS times that were gated so far

    def __call__(self, start: int) -> np.ndarray | None:
        """All bins up to the Nyquist frequency, or None if the strain has NaN or a stretch of zeros."""
        import lal
        from scipy import fft

        recipe, rate = self.recipe, self.pieces[0].rate
        low, high = self.segments[np.searchsorted(self.segments[:, 0], start, "right") - 1]
        begin, end = (
            int(max(low, start - recipe.padding)),
            int(min(high, start + recipe.tsft + recipe.padding)),
        )
        near = (piece for piece in self.pieces if piece.start < end and piece.end > begin)
        strain = np.concatenate([piece.read(max(begin, piece.start), min(end, piece.end)) for piece in near])

        first, samples = (start - begin) * rate, recipe.tsft * rate
        sound = segments_where(_sound(strain, recipe.max_zero_seconds * rate))
        around = sound[(sound[:, 0] <= first) & (sound[:, 1] >= first + samples)]
        if not len(around) or not strain[first : first + samples].any():
            return None
        sound_first, sound_stop = around[0]
        strain, first = strain[sound_first:sound_stop], first - sound_first

        if recipe.highpass:
            strain = highpass(strain, rate, recipe.highpass)
        if recipe.gate:
            for left, right in gate(strain, rate, recipe.gate, recipe.highpass) - first:
                if left < samples and right > 0:
                    self.gates.append((start + left / rate, start + right / rate))
        taper = lal.CreateNamedREAL8Window(*lal_window(recipe.window), samples).data.data
        bins = fft.rfft(strain[first : first + samples] * taper) / (rate * np.sqrt(np.mean(taper**2)))
        if recipe.highpass:
            # Bins below the filter are never used.
            lowest = math.ceil(recipe.highpass * recipe.tsft)
            index = np.arange(lowest, min(UNIT_GAIN_RATIO * lowest, len(bins)))
            bins[index] /= highpass_gain(index / recipe.tsft, rate, recipe.highpass)
        return np.asarray(bins)


def _sound(strain: np.ndarray, max_zeros: float) -> np.ndarray:
    sound, zeros = np.isfinite(strain), segments_where(strain == 0)
    for first, stop in zeros[zeros[:, 1] - zeros[:, 0] > max_zeros]:
        sound[first:stop] = False
    return sound


def highpass(strain: np.ndarray, rate: int, frequency: float) -> np.ndarray:
    """lalpulsar_MakeSFTs' filter: Butterworth, forwards and backwards, with half the power at `frequency`."""
    from scipy import signal

    sections = signal.butter(FILTER_ORDER, 2 / math.pi * math.atan(_corner(rate, frequency)), "highpass", output="sos")
    mirrored = min(len(strain) - 1, int(MIRRORED_CYCLES * rate / frequency))
    return np.asarray(signal.sosfiltfilt(sections, strain, padlen=mirrored))


def highpass_gain(hertz: np.ndarray, rate: int, frequency: float) -> np.ndarray:
    """The factor by which `highpass` scales an amplitude."""
    return np.asarray(1 / (1 + (_corner(rate, frequency) / np.tan(np.pi * hertz / rate)) ** (2 * FILTER_ORDER)))


def _corner(rate: int, frequency: float) -> float:
    """Of one pass, as the tangent by which the bilinear transform warps frequency."""
    return float(math.tan(math.pi * frequency / rate) * (math.sqrt(2) - 1) ** (0.5 / FILTER_ORDER))


def gate(strain: np.ndarray, rate: int, threshold: float, fmin: float) -> np.ndarray:
    """Zero `strain` in place where, whitened, it passes `threshold` σ. Returns the zeroed sample ranges."""
    from scipy import signal

    length = min(WHITENING_SECONDS * rate, len(strain) // 4 * 2)
    frequency, psd = signal.welch(strain, rate, nperseg=length, average="median")
    response = np.divide(1, np.sqrt(psd), out=np.zeros_like(psd), where=(frequency > fmin) & (psd > 0))
    kernel = np.fft.fftshift(np.fft.irfft(response)) * signal.get_window("hann", length)
    size = np.abs(signal.oaconvolve(strain, kernel, "valid"))
    # σ comes from the median, which glitches hardly move.
    loud = segments_where(size > threshold * np.median(size) / MEDIAN_ABSOLUTE) + length // 2
    width = int(GATE_SECONDS * rate)
    gates = union(loud + np.array([-width, width]))
    for left, right in gates:
        index = np.arange(max(left - width, 0), min(right + width, len(strain)))
        strain[index] *= np.sin(np.pi / 2 * np.maximum(np.maximum(left - index, index - right), 0) / width) ** 2
    return gates
