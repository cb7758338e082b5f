"""The vetoes, which test whether a result that stands out from Gaussian noise is an artefact.

Two tests compare the share of the statistic that a part of the data gives with the share that the fitted signal
predicts: for each detector, and for stretches of time. Two more compare the signal with an instrumental line. A line
*at rest* has a constant frequency in the detector. A line *on the track* wanders as the template's frequency does at
the Earth's centre, but lacks the daily modulation of a signal.

`variance_per_z` is as in `WindowMoments`: with a signal, z has the variance 1 + variance_per_z × its mean.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from cwtracks.candidates.follow.arrays import ComplexSamples, in_segments
from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import phasors
from cwtracks.candidates.follow.fit import SignalFit, rough_z
from cwtracks.units import DAY

ONE_DETECTOR = "one detector only"
SHORT_TIME = "a short time only"
DOPPLER_OFF = "louder with the Doppler shift off"
LIKE_A_LINE = "as loud with the Doppler shift off: these data cannot tell it from a line"

# A part of the data fails if it gives less than LEAST_SHARE of what is expected, and obviously so below OBVIOUS_SHARE.
LEAST_SHARE, OBVIOUS_SHARE = 0.4, 0.15
SIGMAS = 3.6  # The shortfall must also exceed so many standard deviations.
# The data are cut into STRETCHES of equal expected share, and a signal must show without the DROPPED loudest.
STRETCHES, DROPPED = 8, 3
SELECTION_BIAS = 0.5  # standard deviations by which dropping the loudest stretches lowers the rest, even for a signal
# A line rivals a candidate with RIVAL_SHARE of its ρ²/2 or z, and obviously so with OBVIOUS_Z_RATIO times its z.
RIVAL_SHARE, OBVIOUS_Z_RATIO = 0.8, 1.5
# A line on the track may have EXCESS times the z that the signal itself would give it, plus EXCESS_SIGMAS σ.
EXCESS, EXCESS_SIGMAS = 1.2, 3.5
# That line's z must stay this far below the midpoint between what a signal and what a true line would give it.
CLEAR_Z = 3.0
TESTED_SECONDS = (DAY / 6, DAY)  # Lines on the track are also sought on the stages nearest to these lengths.
# Up to MOST_LINES lines at rest are subtracted. They explain the candidate if less than the share LEFT of z remains.
MOST_LINES, LEFT = 6, 0.5
PADDING = 4  # the factor by which the spectrum of a segment is oversampled
RARE = 5.0  # the logarithm of the odds against noise passing for a line


class LineFit(NamedTuple):
    """The loudest sinusoid in each detector, with a free amplitude and phase in each segment."""

    z: float
    z_of_noise: float  # a z that the loudest sinusoid in noise seldom reaches
    variance_per_z: float
    half_snr2: float
    wave: ComplexSamples  # what the sinusoids add to the samples


def in_one_detector(fit: SignalFit, z: float, variance_per_z: float, obviously: bool = False) -> bool:
    """Return whether some detector gives far less than its expected share of the statistic."""
    observed, expected = (shares.sum(axis=1) for shares in fit.shares)
    least = OBVIOUS_SHARE if obviously else LEAST_SHARE
    # A detector's share includes its products with the other detectors, which lowers the scatter of the share.
    # The factors 0.6 and 1/4 allow for that, in the variance 1 + variance_per_z × z that z itself has.
    variance = 0.6 + variance_per_z * z / 4
    return any(_falls_short(*part, z, variance, least) for part in zip(observed, expected, strict=True))


def in_short_time(fit: SignalFit, z: float, variance_per_z: float) -> bool:
    """Return whether the stretches of time, without the loudest few, give far less than their expected share."""
    observed, expected = (shares.sum(axis=0) for shares in fit.shares)
    # Each block goes to a stretch by the expected share that has built up at its middle.
    stretch = np.clip((np.cumsum(expected) - expected / 2) * STRETCHES, 0, STRETCHES - 1).astype(np.int64)
    observed, expected = (np.bincount(stretch, shares, STRETCHES) for shares in (observed, expected))
    rest = np.argsort(observed - expected)[:-DROPPED]
    # At full coherence a share is linear in the stretch's amplitude while z is quadratic, hence a quarter of the term.
    variance = 1 + variance_per_z * z / (4 if fit.stage.fully_coherent else 1)
    bias = SELECTION_BIAS * math.sqrt(variance) / z
    return _falls_short(observed[rest].sum() + bias, expected[rest].sum(), z, variance, LEAST_SHARE)


def _falls_short(observed: float, expected: float, z: float, variance: float, least: float) -> bool:
    """Return whether a share of z is below `least` times the `expected` share, and by more than noise explains."""
    # `variance` is that of the whole z. A part's departure from its share s of the whole has s (1 - s) times that.
    deviation = math.sqrt(max(expected * (1 - expected), 0) * variance)
    return bool(observed * z < min(least * expected * z, expected * z - SIGMAS * deviation))


def is_line_at_rest(fit: SignalFit, obviously: bool = False) -> bool:
    """Return whether lines of constant frequency explain the candidate.

    A louder line may just lie in a signal's way, so the candidate must also fade when the lines are subtracted.
    """
    track, carrier = fit.track, phasors(fit.track.turns)
    # Multiplying by the carrier undoes the demodulation.
    z, values = rough_z(track, fit.stage), track.values * carrier
    line = _loudest_line(fit, values)
    if not (line.z > OBVIOUS_Z_RATIO * z if obviously else _rivals(line, fit, z)):
        return False
    for _ in range(MOST_LINES):
        values = values - line.wave
        if rough_z(track, fit.stage, values / carrier) < LEFT * z:
            return True
        line = _loudest_line(fit, values)
        if line.z < line.z_of_noise:
            break
    return False


def line_on_track(fit: SignalFit, stages: list[CoherenceStage], is_unmistakable: bool) -> str:
    """Return `DOPPLER_OFF` or `LIKE_A_LINE` if a wandering line may explain the candidate, or else an empty string.

    Such a line can follow a template for long, but it does not feel the Earth's rotation. `DOPPLER_OFF` means that the
    line is louder than the fitted signal would make it. `LIKE_A_LINE` means that the candidate is not clearly louder
    than the line, as for a star above the Earth's pole. That second test is waived if the candidate `is_unmistakable`
    from its track alone.
    """
    shorter = [min(stages, key=lambda stage: abs(math.log(stage.seconds / seconds))) for seconds in TESTED_SECONDS]
    track, reason = fit.track, ""
    for stage in [fit.stage, *(each for each in shorter if each.seconds < fit.stage.seconds)]:
        likeness, z = line_likeness(fit, stage), rough_z(track, stage)
        # Putting the Earth's rotation back into the samples turns a line on the track into a steady sinusoid.
        line = _loudest_line(SignalFit(track, stage), track.values * track.rotation)
        # A true signal gives the line likeness × z. Unless the two are alike, the line must not beat the candidate
        # either.
        allowed = EXCESS * likeness * z + EXCESS_SIGMAS * math.sqrt(1 + line.variance_per_z * max(likeness * z, 0))
        if line.z > max(line.z_of_noise, allowed if likeness > RIVAL_SHARE else min(allowed, z)):
            return DOPPLER_OFF
        alike = likeness > RIVAL_SHARE or line.z > (1 + likeness) / 2 * z - CLEAR_Z
        if stage is fit.stage and alike and not is_unmistakable:
            reason = LIKE_A_LINE
    return reason


def line_likeness(fit: SignalFit, stage: CoherenceStage) -> float:
    """Return how much the fitted signal resembles a line on its track, as a ratio of two z.

    The signal is built without noise, and scored on this `stage` with the best template of such a line. That z is
    divided by its z with its own template. The ratio is near 1 if the data cannot tell the two apart.
    """
    track, (of_a, of_b) = fit.track, fit.amplitudes.astype(np.complex64)
    signal = track.samples.response * (of_a * track.samples.a + of_b * track.samples.b)
    # This `SignalFit` only carries the track and the stage. Nothing is fitted again.
    line = _loudest_line(SignalFit(track, stage), signal * track.rotation)
    return float(line.z / max(rough_z(track, stage, signal), 1e-30))


def _spans_a_day(stage: CoherenceStage) -> bool:
    """Return whether the stage's windows hold a whole turn of the Earth, or else all the data."""
    return stage.fully_coherent or stage.seconds >= DAY


def _rivals(line: LineFit, fit: SignalFit, z: float) -> bool:
    """Return whether a line at rest fits about as well as the candidate, whose `rough_z` is `z`.

    Within hours a line and a signal hold the same ρ²/2. There z decides, which the antenna patterns and the phases
    between the detectors raise for a signal.
    """
    if _spans_a_day(fit.stage):
        return line.half_snr2 > RIVAL_SHARE * fit.half_snr2
    return line.z > RIVAL_SHARE * z


def _loudest_line(fit: SignalFit, values: ComplexSamples) -> LineFit:
    """Return the constant frequency in each detector that best fits the `values`, in segments of the fit's stage."""
    n, samples = fit.stage.blocks, fit.track.samples
    response, variance = (in_segments(x, n) for x in (samples.response, samples.variance))
    size = fft.next_fast_len(PADDING * n)
    # The axes are detector, segment and frequency. `power` sums the segments, without each sample's product with
    # itself.
    spectra = fft.fft(in_segments(values, n), size)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=1) - (np.abs(values) ** 2).sum(axis=1, keepdims=True)
    best, excess = power.argmax(axis=1), power.max(axis=1)
    # These sum over pairs of distinct samples in a segment. They give the power of a unit sinusoid, and the variance of
    # the power in noise.
    gain, noise = ((x.sum(axis=2) ** 2).sum(axis=1) - (x**2).sum(axis=(1, 2)) + 1e-30 for x in (response, variance))
    amplitude = spectra[np.arange(len(best)), :, best] / (response.sum(axis=2) + 1e-30)
    wave = response * amplitude[..., None] * np.exp(2j * np.pi * best[:, None, None] * np.arange(n) / size)
    # About n frequencies are independent. A standardised sum of m exponential variables exceeds √(2L) + L / √m with a
    # chance below exp(-L). That gives `z_of_noise`, with L = `log_trials` and a term for each segment.
    log_trials = math.log(n) + RARE
    z = float(excess.sum() / np.sqrt(noise.sum()))
    if len(values) > 1 and not _spans_a_day(fit.stage):
        # Over hours, a line that all detectors share at a fixed difference in phase adds coherently, as a signal does.
        # The terms off the diagonals of `products` and `pairs` are what two detectors add to the power and its
        # variance.
        shared = spectra[:, :, power.sum(axis=0).argmax()]
        products, pairs = shared @ shared.conj().T, variance.sum(axis=2) @ variance.sum(axis=2).T
        together = power.sum(axis=0).max() + np.abs(products).sum() - np.trace(products).real
        z = max(z, float(together / np.sqrt(noise.sum() + pairs.sum() - np.trace(pairs))))
    return LineFit(
        z=z,
        z_of_noise=math.sqrt(len(values)) * (math.sqrt(2 * log_trials) + log_trials / math.sqrt(spectra.shape[1])),
        variance_per_z=2 * float((variance.sum(axis=2) ** 3).sum() / (noise.sum() ** 1.5)),
        half_snr2=float((excess / gain) @ response.sum(axis=(1, 2))),
        wave=wave.reshape(len(values), -1)[:, : values.shape[1]].astype(np.complex64),
    )
