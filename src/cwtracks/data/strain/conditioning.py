"""Making SFTs from strain, which is high-pass filtered, gated, windowed and Fourier transformed, in that order.

To *gate* a glitch is to taper the strain smoothly to zero around it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from cwtracks.arrays import Bool, Complex, Float, Integer
from cwtracks.data.names import lal_window
from cwtracks.data.segments import segments_where, union
from cwtracks.data.sfts import Window
from cwtracks.data.strain.files import StrainPiece

FILTER_ORDER = 10  # as in lalpulsar_MakeSFTs
# The filter's transients must die away outside the SFT. So many periods of the high-pass frequency are therefore read
# on either side of an SFT, and so many are mirrored at each end of the strain that was read.
SETTLING_CYCLES, MIRRORED_CYCLES = 30, 10
UNIT_GAIN_RATIO = 8  # Above this multiple of the high-pass frequency, the filter's gain is 1 in double precision.
WHITENING_SECONDS = 2  # the length of the whitening filter with which glitches are found
WHITENING_PADDING = 4 * WHITENING_SECONDS  # seconds
MEDIAN_ABSOLUTE = 0.6745  # the median of |x| for a Gaussian, in σ
# A gate zeroes the strain for this long on either side of a glitch, and then tapers for as long again.
GATE_SECONDS = 0.25

TimeSeries: TypeAlias = Float[np.ndarray, " sample"]


@dataclass(frozen=True)
class ConditioningSettings:
    tsft: int  # seconds
    window: Window
    highpass: float = 0.0  # Hz, or 0 for no filter
    gate: float | None = None  # the threshold for a glitch, in σ of the whitened strain
    max_zero_seconds: float = 1.0  # A longer run of exact zeros counts as missing data.

    @property
    def padding(self) -> int:
        """The seconds that are read on either side of an SFT, to let the filters settle and to see runs of zeros."""
        settling = math.ceil(SETTLING_CYCLES / self.highpass) if self.highpass else 0
        return max(settling, WHITENING_PADDING if self.gate else 0, math.ceil(self.max_zero_seconds))


@dataclass
class SFTMaker:
    """Makes one detector's SFTs. Each reads its own stretch of strain, so the memory does not grow with the run."""

    pieces: Sequence[StrainPiece]
    segments: Float[np.ndarray, "segment 2"]  # the whole GPS seconds that may be read
    settings: ConditioningSettings
    gates: list[tuple[float, float]] = field(default_factory=list)  # the GPS intervals that have been gated so far
    lost: list[float] = field(default_factory=list)  # the GPS starts that `in_bins` has skipped so far

    def in_bins(self, starts: Float[np.ndarray, " sft"], bins: range) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the GPS start and the `bins` of each SFT, but skip those whose strain has NaN or a run of zeros."""
        for start in starts:
            if (sft := self(int(start))) is None:
                self.lost.append(start)
            else:
                yield start, sft[bins.start : bins.stop].copy()  # A view would keep the whole SFT in memory.

    def __call__(self, start: int) -> Complex[np.ndarray, " bin"] | None:
        """Return the SFT at GPS `start`, from 0 Hz to the Nyquist frequency, or None if strain is missing in it."""
        import lal
        from scipy import fft

        settings, rate = self.settings, self.pieces[0].rate
        # Read the SFT's strain and the padding on either side, as far as the segment that holds the SFT allows.
        low, high = self.segments[np.searchsorted(self.segments[:, 0], start, "right") - 1]
        begin, end = int(max(low, start - settings.padding)), int(min(high, start + settings.tsft + settings.padding))
        near = (piece for piece in self.pieces if piece.start < end and piece.end > begin)
        strain = np.concatenate([piece.read(max(begin, piece.start), min(end, piece.end)) for piece in near])

        # Keep the unbroken stretch of valid samples that contains the SFT, which begins at the sample `first`.
        first, samples = (start - begin) * rate, settings.tsft * rate
        valid = segments_where(_valid_samples(strain, settings.max_zero_seconds * rate))
        around = valid[(valid[:, 0] <= first) & (valid[:, 1] >= first + samples)]
        if not len(around) or not strain[first : first + samples].any():
            return None
        valid_first, valid_stop = around[0]
        strain, first = strain[valid_first:valid_stop], first - valid_first

        if settings.highpass:
            strain = highpass(strain, rate, settings.highpass)
        if settings.gate:
            # The gates are counted in samples from the SFT's start. Those that lie wholly in the padding are not
            # recorded.
            for left, right in gate(strain, rate, settings.gate, settings.highpass) - first:
                if left < samples and right > 0:
                    self.gates.append((start + left / rate, start + right / rate))
        taper = lal.CreateNamedREAL8Window(*lal_window(settings.window), samples).data.data
        # As in LALSuite, the transform has the step in time, 1 / rate, and a window whose mean square is one.
        bins = fft.rfft(strain[first : first + samples] * taper) / (rate * np.sqrt(np.mean(taper**2)))
        if settings.highpass:
            # Dividing by the filter's gain restores the amplitudes. Bins below the high-pass frequency are never used.
            lowest = math.ceil(settings.highpass * settings.tsft)
            index = np.arange(lowest, min(UNIT_GAIN_RATIO * lowest, len(bins)))
            bins[index] /= highpass_gain(index / settings.tsft, rate, settings.highpass)
        return np.asarray(bins)


def _valid_samples(strain: TimeSeries, max_zeros: float) -> Bool[np.ndarray, " sample"]:
    """Return which samples are finite and do not lie in a run of more than `max_zeros` exact zeros."""
    valid, zeros = np.isfinite(strain), segments_where(strain == 0)
    for first, stop in zeros[zeros[:, 1] - zeros[:, 0] > max_zeros]:
        valid[first:stop] = False
    return valid


def highpass(strain: TimeSeries, rate: int, frequency: float) -> TimeSeries:
    """Return the strain after a Butterworth filter has run over it forwards and backwards, as in lalpulsar_MakeSFTs.

    The two passes together let half the power through at `frequency`, which is in Hz.
    """
    from scipy import signal

    corner = 2 / math.pi * math.atan(_warped_corner(rate, frequency))  # as a share of the Nyquist frequency
    sections = signal.butter(FILTER_ORDER, corner, "highpass", output="sos")
    mirrored = min(len(strain) - 1, int(MIRRORED_CYCLES * rate / frequency))
    return np.asarray(signal.sosfiltfilt(sections, strain, padlen=mirrored))


def highpass_gain(hertz: Float[np.ndarray, " bin"], rate: int, frequency: float) -> Float[np.ndarray, " bin"]:
    """Return the factor by which `highpass`, set to `frequency`, scales an amplitude at each of `hertz`."""
    # Two passes scale the amplitude by the |H|² of one, which is 1 / (1 + (tan(π fc / rate) / tan(π f / rate))^(2
    # order)).
    return np.asarray(1 / (1 + (_warped_corner(rate, frequency) / np.tan(np.pi * hertz / rate)) ** (2 * FILTER_ORDER)))


def _warped_corner(rate: int, frequency: float) -> float:
    """Return tan(π fc / rate) for the corner fc of one pass, such that two passes halve the power at `frequency`."""
    # Half the power passes where `highpass_gain` is 1 / √2, that is, where its ratio^(2 order) is √2 - 1.
    return float(math.tan(math.pi * frequency / rate) * (math.sqrt(2) - 1) ** (0.5 / FILTER_ORDER))


def gate(strain: TimeSeries, rate: int, threshold: float, fmin: float) -> Integer[np.ndarray, "gate 2"]:
    """Gate `strain` in place, and return the [first, stop) samples of each stretch that was set to zero.

    A glitch is where the strain, whitened above `fmin` Hz, exceeds `threshold` standard deviations.
    """
    from scipy import signal

    # The whitening filter has an even number of samples, and is at most half as long as the strain. Its response is 1 /
    # ASD above `fmin`, and zero below.
    length = min(WHITENING_SECONDS * rate, len(strain) // 4 * 2)
    frequency, psd = signal.welch(strain, rate, nperseg=length, average="median")
    response = np.divide(1, np.sqrt(psd), out=np.zeros_like(psd), where=(frequency > fmin) & (psd > 0))
    kernel = np.fft.fftshift(np.fft.irfft(response)) * signal.get_window("hann", length)
    whitened = np.abs(signal.oaconvolve(strain, kernel, "valid"))
    # σ comes from the median, which glitches hardly move. The "valid" convolution begins half a filter into the strain.
    loud = segments_where(whitened > threshold * np.median(whitened) / MEDIAN_ABSOLUTE) + length // 2
    width = int(GATE_SECONDS * rate)
    gates = union(loud + np.array([-width, width]))
    for left, right in gates:
        index = np.arange(max(left - width, 0), min(right + width, len(strain)))
        # The factor is sin² of the distance from the gate: 0 within it, and rising to 1 at `width` samples outside it.
        strain[index] *= np.sin(np.pi / 2 * np.maximum(np.maximum(left - index, index - right), 0) / width) ** 2
    return gates
