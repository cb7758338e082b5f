"""Why a peak that stands out from Gaussian noise is no signal."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from cwtracks.candidates.follow.coherence_stages import CoherenceStage
from cwtracks.candidates.follow.coherent_data import phasors
from cwtracks.candidates.follow.fit import Fit, in_segments, rough_z
from cwtracks.units import DAY

ONE_DETECTOR = "one detector only"
SHORT_TIME = "a short time only"
DOPPLER_OFF = "louder with the Doppler shift off"
LIKE_A_LINE = "as loud with the Doppler shift off: these data cannot tell it from a line"

LEAST_SHARE, PLAINLY_LITTLE = 0.4, 0.15  # of what a part of the data should give
SIGMAS = 3.6  # by which it must also fall short
STRETCHES, DROPPED = 8, 3  # of equal weight; a signal must show without its loudest few
SELECTION_BIAS = 0.5  # standard deviations
# A line at rest outdoes a candidate with this share of its energy. Within hours both hold the same energy, and then
# z decides, which the antenna patterns and the detectors' phases raise for a signal.
OUTDONE, PLAIN_Z = 0.8, 1.5
EXCESS, EXCESS_SIGMAS = 1.2, 3.5  # by which a line on the track may exceed what the signal would give one
CLEAR_Z = 3.0  # by which that line must stay below halfway between the two explanations
TESTED_SECONDS = (DAY / 6, DAY)  # the rungs on which that is tested, besides the best
MOST_LINES, LEFT = 6, 0.5  # lines are taken out one by one, until less than this share of z is left
PADDING = 4
RARE = 5.0  # the logarithm of the odds against noise passing for a line


class Line(NamedTuple):
    """The loudest oscillation of one frequency in each detector, whatever its phase in each segment."""

    z: float
    z_of_noise: float  # which noise alone seldom reaches
    variance_per_z: float
    energy: float
    wave: np.ndarray  # [detector, block]


def in_one_detector(fit: Fit, z: float, variance_per_z: float, plainly: bool = False) -> bool:
    given, due = (shares.sum(axis=1) for shares in fit.shares)
    least = PLAINLY_LITTLE if plainly else LEAST_SHARE
    # Each detector's share has products with the others in it, which halves its scatter.
    variance = 0.6 + variance_per_z * z / 4
    return any(_falls_short(*part, z, variance, least) for part in zip(given, due, strict=True))


def in_short_time(fit: Fit, z: float, variance_per_z: float) -> bool:
    given, due = (shares.sum(axis=0) for shares in fit.shares)
    stretch = np.clip((np.cumsum(due) - due / 2) * STRETCHES, 0, STRETCHES - 1).astype(np.int64)
    given, due = (np.bincount(stretch, shares, STRETCHES) for shares in (given, due))
    rest = np.argsort(given - due)[:-DROPPED]
    variance = 1 + variance_per_z * z / (4 if fit.rung.is_whole else 1)
    # Leaving out the loudest lowers the rest even for a signal.
    bias = SELECTION_BIAS * math.sqrt(variance) / z
    return _falls_short(given[rest].sum() + bias, due[rest].sum(), z, variance, LEAST_SHARE)


def _falls_short(given: float, due: float, z: float, variance: float, least: float) -> bool:
    deviation = math.sqrt(max(due * (1 - due), 0) * variance)
    return bool(given * z < min(least * due * z, due * z - SIGMAS * deviation))


def is_line_at_rest(fit: Fit, plainly: bool = False) -> bool:
    """A louder line may also just lie in a signal's way, so the candidate must vanish when the lines are taken out."""
    reading, carrier = fit.reading, phasors(fit.reading.turns)
    z, data = rough_z(reading, fit.rung), reading.data * carrier
    line = _loudest_line(fit, data)
    if not (line.z > PLAIN_Z * z if plainly else _outdoes(line, fit, z)):
        return False
    for _ in range(MOST_LINES):
        data = data - line.wave
        if rough_z(reading, fit.rung, data / carrier) < LEFT * z:
            return True
        line = _loudest_line(fit, data)
        if line.z < line.z_of_noise:
            break
    return False


def line_on_track(fit: Fit, rungs: list[CoherenceStage], is_unmistakable: bool) -> str:
    """A line that wanders can follow a template for long, but it does not turn with the Earth.

    So no such line may be louder than the signal would make it. And unless the candidate `is_unmistakable` from its
    track alone, it must be clearly louder than that line, which a star above the Earth's pole is not.
    """
    shorter = [min(rungs, key=lambda rung: abs(math.log(rung.seconds / seconds))) for seconds in TESTED_SECONDS]
    reading, reason = fit.reading, ""
    for rung in [fit.rung, *(each for each in shorter if each.seconds < fit.rung.seconds)]:
        due, z = likeness(fit, rung), rough_z(reading, rung)
        line = _loudest_line(Fit(reading, rung), reading.data * reading.rotation)
        allowed = EXCESS * due * z + EXCESS_SIGMAS * math.sqrt(1 + line.variance_per_z * max(due * z, 0))
        if line.z > max(line.z_of_noise, allowed if due > OUTDONE else min(allowed, z)):
            return DOPPLER_OFF
        if rung is fit.rung and not is_unmistakable and (due > OUTDONE or line.z > (1 + due) / 2 * z - CLEAR_Z):
            reason = LIKE_A_LINE
    return reason


def likeness(fit: Fit, rung: CoherenceStage) -> float:
    """The z that the fitted signal would give a line on its track, over its own."""
    reading, (first, second) = fit.reading, fit.amplitudes.astype(np.complex64)
    signal = reading.samples.response * (first * reading.samples.a + second * reading.samples.b)
    line = _loudest_line(Fit(reading, rung), signal * reading.rotation)
    return float(line.z / max(rough_z(reading, rung, signal), 1e-30))


def _spans_a_day(rung: CoherenceStage) -> bool:
    return rung.is_whole or rung.seconds >= DAY


def _outdoes(line: Line, fit: Fit, z: float) -> bool:
    if _spans_a_day(fit.rung):
        return line.energy > OUTDONE * fit.energy
    return line.z > OUTDONE * z


def _loudest_line(fit: Fit, data: np.ndarray) -> Line:
    n, samples = fit.rung.blocks, fit.reading.samples
    response, variance = (in_segments(x, n) for x in (samples.response, samples.variance))
    size = fft.next_fast_len(PADDING * n)
    spectra = fft.fft(in_segments(data, n), size)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=1) - (np.abs(data) ** 2).sum(axis=1, keepdims=True)
    best, excess = power.argmax(axis=1), power.max(axis=1)
    gain, noise = ((x.sum(axis=2) ** 2).sum(axis=1) - (x**2).sum(axis=(1, 2)) + 1e-30 for x in (response, variance))
    amplitude = spectra[np.arange(len(best)), :, best] / (response.sum(axis=2) + 1e-30)
    wave = response * amplitude[..., None] * np.exp(2j * np.pi * best[:, None, None] * np.arange(n) / size)
    looks = math.log(n) + RARE
    z = float(excess.sum() / np.sqrt(noise.sum()))
    if len(data) > 1 and not _spans_a_day(fit.rung):
        # Within hours, one line in all detectors at a fixed difference in phase gains from them as a signal does.
        shared = spectra[:, :, power.sum(axis=0).argmax()]
        products, pairs = shared @ shared.conj().T, variance.sum(axis=2) @ variance.sum(axis=2).T
        together = power.sum(axis=0).max() + np.abs(products).sum() - np.trace(products).real
        z = max(z, float(together / np.sqrt(noise.sum() + pairs.sum() - np.trace(pairs))))
    return Line(
        z=z,
        z_of_noise=math.sqrt(len(data)) * (math.sqrt(2 * looks) + looks / math.sqrt(spectra.shape[1])),
        variance_per_z=2 * float((variance.sum(axis=2) ** 3).sum() / (noise.sum() ** 1.5)),
        energy=float((excess / gain) @ response.sum(axis=(1, 2))),
        wave=wave.reshape(len(data), -1)[:, : data.shape[1]].astype(np.complex64),
    )
