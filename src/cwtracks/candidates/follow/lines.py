"""The kernel that fits instrumental lines to the samples along a track, for the vetoes to compare with a signal.

A line is a sinusoid in each detector, whose amplitude and phase are free in each window of a stage. Two samples that
are u blocks apart share the fraction w(u) = max(1 - |u| / n, 0) of their windows of n blocks. So the windows' power at
a frequency is the Fourier transform of w times the samples' autocorrelation. Every sum here is made in that way, so
that one compiled kernel serves all n. Products of a sample with itself are left out.
"""

import math
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.fft import next_fast_len

from cwtracks.arrays import Array, Complex, Float
from cwtracks.candidates.follow.arrays import Scalar, Vector
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import CoherentData, InjectionSlot, data_kernel
from cwtracks.candidates.follow.settings import FollowUpSettings
from cwtracks.coherent.samples import AddedSignal, BlockStream, Samples, samples_of
from cwtracks.coherent.timing import TimingModel
from cwtracks.kernels.trig import phasor
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.units import DAY

MOST_LINES = 6  # that are subtracted

Values = Complex[Array, "detector block"]


class LineWindow(NamedTuple):
    """What the kernel needs to know of a stage."""

    blocks: Scalar  # in a window; infinite at full coherence
    log_trials: Scalar  # the logarithm of the number of frequencies that are tried, over `false_dismissal`
    is_short: Array  # whether a window lasts less than a day


class LineFit(NamedTuple):
    """The loudest sinusoid in each detector."""

    z: Scalar
    z_of_noise: Scalar  # what the loudest sinusoid in noise exceeds with the probability `false_dismissal`
    variance_per_z: Scalar
    half_snr2: Scalar
    frequency: Float[Array, " detector"]  # in cycles a block


class LineFits(NamedTuple):
    z: Scalar  # the candidate's own, without the F-statistic's weights, as for the lines
    at_rest: LineFit
    z_without_lines: Scalar  # the candidate's, once up to MOST_LINES lines at rest are subtracted
    on_track: LineFit
    # The fitted signal, without noise, gives a line on its track this share of its z. It is near 1 if the data cannot
    # tell the two apart.
    likeness: Scalar


def fit_lines(
    data: CoherentData,
    source: Vector,
    added: InjectionSlot,
    stage: CoherenceStage,
    amplitudes: Complex[np.ndarray, " 2"],
    settings: FollowUpSettings,
) -> LineFits:
    """Return the lines that fit the data along a source's track. The `amplitudes` are those of the fitted signal."""
    blocks = np.float32(np.inf if stage.fully_coherent else stage.blocks)
    # Each detector has about as many independent frequencies as a window has blocks.
    log_trials = np.float32(len(data.detectors) * math.log(stage.blocks) - math.log(settings.false_dismissal))
    own = source, amplitudes.astype(np.complex64), LineWindow(blocks, log_trials, np.bool_(stage.seconds < DAY))
    return data.call(_line_fits, added, (), own, timing=data.space.timing)


class _Windows:
    """The sums over the windows of one length, for samples with one set of weights."""

    def __init__(self, samples: Samples, window: LineWindow) -> None:
        self._samples, (blocks, self._log_trials, self._is_short) = samples, window
        # Padding to twice the length keeps the lags from wrapping around.
        self._size = size = 2 * next_fast_len(samples.a.shape[1], real=True)
        self._w = jnp.maximum(1 - np.arange(size // 2 + 1, dtype=np.float32) / blocks, 0)
        self._of_w, of_w2 = jnp.fft.irfft(jnp.stack([self._w, self._w**2]))
        a, b, response, variance = samples.a, samples.b, samples.response, samples.variance
        matrix = self._spectrum(jnp.stack(AntennaMatrix.of(a, b, variance)))
        # The variance of |Fa|² + |Fb|² in noise is Σ w² (A A' + B B' + 2 C C'), over the pairs of samples.
        total = np.array([1, 1, 2], np.float32) @ (_squared(matrix) @ of_w2)
        self._deviation = jnp.sqrt(jnp.maximum(total - ((variance * (a * a + b * b)) ** 2).sum(), 1e-3 * total) + 1e-30)
        # A line has the same sums with a pattern of one. They give the power of a unit sinusoid and, for each pair of
        # detectors, the variance of the power in noise.
        self._response, spectrum = self._spectrum(response), self._spectrum(variance)
        self._gain = _squared(self._response) @ self._of_w - (response**2).sum(axis=1) + 1e-30
        self._noise = (_times(of_w2[None], spectrum) @ spectrum.conj().T).real - jnp.diag((variance**2).sum(axis=1))

    def _spectrum(self, x: Array) -> Array:
        return jnp.fft.fft(x, self._size)

    def z(self, values: Values) -> Scalar:
        """Return the follow-up's z for these `values` in place of the samples."""
        a, b = self._samples.a, self._samples.b
        power = (
            _squared(self._spectrum(jnp.stack([_times(a, values), _times(b, values)]).sum(axis=1))).sum(axis=0)
            @ self._of_w
        )
        return (power - ((a * a + b * b) * _squared(values)).sum()) / self._deviation

    def loudest_line(self, values: Values) -> LineFit:
        """Return the constant frequency in each detector that best fits the `values`."""
        spectra, alone = self._spectrum(values), _squared(values).sum(axis=1)
        power = jnp.fft.irfft(_times(self._w[None], jnp.fft.rfft(_squared(spectra))))
        # The top of a parabola through three amplitudes finds a peak that lies between the frequencies.
        best = power.argmax(axis=1)
        three = jnp.take_along_axis(power, (best[:, None] + np.arange(-1, 2)[None]) % self._size, axis=1)
        below, middle, above = jnp.sqrt(jnp.maximum(three, 0)).T
        shift = (above - below) / (2 * jnp.maximum(2 * middle - above - below, 1e-6 * middle) + 1e-30)
        excess, noise = (middle + (above - below) * shift / 4) ** 2 - alone, jnp.trace(self._noise) + 1e-30
        # Over hours, a line that all detectors share at a fixed difference in phase adds coherently, as a signal does.
        for_all, w = power.sum(axis=0), jnp.concatenate([self._w, self._w[-2:0:-1]])
        for first, second in combinations(spectra, 2):
            for_all += 2 * jnp.abs(jnp.fft.ifft(_times(w, jnp.fft.fft(first * second.conj()))))
        shared = (for_all.max() - alone.sum()) / jnp.sqrt(self._noise.sum() + 1e-30)
        z = jnp.maximum(excess.sum() / jnp.sqrt(noise), jnp.where(self._is_short, shared, -jnp.inf))
        # In noise the power is a sum of m exponential variables. Its z exceeds √(2L) + L / √m with a chance below
        # exp(-L), and has the variance 1 + 2 z / √m with a line.
        root_m = jnp.maximum(self._samples.variance.sum() / jnp.sqrt(noise), 1)
        z_of_noise = jnp.sqrt(2 * self._log_trials) + self._log_trials / root_m
        half_snr2 = (excess / self._gain) @ self._samples.response.sum(axis=1)
        return LineFit(z, z_of_noise, 2 / root_m, half_snr2, (best.astype(float) + shift.astype(float)) / self._size)

    def without(self, line: LineFit, values: Values) -> Values:
        """Return the `values` less the line, whose amplitude at each block is their mean over the windows there."""
        count = values.shape[1]
        wave = lax.complex(*phasor((line.frequency[:, None] * np.arange(float(count))[None] % 1).astype(jnp.float32)))
        sums, weights = (
            jnp.fft.ifft(_times(self._of_w[None], x))[:, :count]
            for x in (self._spectrum(values / wave), self._response)
        )
        return values - _times(self._samples.response / (weights.real + 1e-6 * weights.real.max() + 1e-30), wave * sums)


def _times(real: Array, x: Array) -> Array:
    return lax.complex(real * x.real, real * x.imag)


def _squared(x: Array) -> Array:
    return x.real**2 + x.imag**2


@data_kernel
def _line_fits(
    stream: BlockStream,
    added: AddedSignal,
    source: Vector,
    amplitudes: Array,
    window: LineWindow,
    *,
    timing: TimingModel,
) -> LineFits:
    """Fit a line at rest and a line on the track to the samples, and a line on the track to the fitted signal."""
    # `turns` is the source's phase in each detector, and `wave.cycles` that at the Earth's centre.
    samples, turns, wave = samples_of(timing, stream, source, added)
    windows, values = _Windows(samples, window), lax.complex(samples.real, samples.imag)
    # The `carrier` undoes the demodulation, and the `rotation` only the part of it that the Earth's rotation gives.
    # Each turns one kind of line into a steady sinusoid.
    carrier, rotation = (lax.complex(*phasor(x)) for x in (turns, turns - (wave.cycles[None] % 1).astype(jnp.float32)))
    signal = _times(samples.response, _times(samples.a, amplitudes[0]) + _times(samples.b, amplitudes[1]))
    lines = lax.map(windows.loudest_line, jnp.stack([values * carrier, values * rotation, signal * rotation]))
    at_rest, on_track, of_signal = (LineFit(*(x[k] for x in lines)) for k in range(3))
    z, z_of_signal = lax.map(windows.z, jnp.stack([values, signal]))

    def goes_on(state: tuple) -> Array:
        """Lines are subtracted while they stand out, provided that the first has a quarter of the candidate's z."""
        count, line, *_ = state
        return (count < MOST_LINES) & (line.z > line.z_of_noise) & (at_rest.z > z / 4)

    def subtract(state: tuple) -> tuple:
        count, line, left, _ = state
        left = windows.without(line, left)
        return count + 1, windows.loudest_line(left), left, windows.z(left / carrier)

    *_, z_without_lines = lax.while_loop(goes_on, subtract, (0, at_rest, values * carrier, z))
    return LineFits(z, at_rest, z_without_lines, on_track, of_signal.z / jnp.maximum(z_of_signal, 1e-30))
