"""The mismatch and the depth to expect in Gaussian noise, before there is any data to measure them in."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtr

from cwtracks.bank.coverage import SHELLS, Coverage
from cwtracks.data.median import MEDIAN_BINS
from cwtracks.data.sfts import Window
from cwtracks.engine.base import Engine
from cwtracks.engine.noise import GaussianNoise, bin_correlations, captured_power, coherence

# Over the sky and a day, for an L-shaped detector: the rms of a² + b², and that over its mean of 2/5.
RESPONSE, UNEVENNESS = 0.478, 1.195
RESPONSE_SCATTER = 0.15  # of an edge-on source's z, over the sky and the angle of polarisation
BIN_VARIANCE = 4.16  # of the power, with a running median
USUAL_MISMATCH, HIGH_MISMATCH = 0.1, 0.12  # that of the paper's bank, and that above which a bank is too thin
COUNT_PER_Z = 0.8  # the number count's σ that come with one σ of power
FILTER_BLUR = math.sqrt(1 - COUNT_PER_Z**2) / COUNT_PER_Z  # the scatter of z at a given number count
FINEST_GAP = 0.2  # bins rms; closer templates share their noise, and more of them change the depth little
NEAR_SQUARE, NEAR_TEMPLATES = 1.0, 32  # a template finds a source if it lies within either: square bins, or a rank

_COSI = (np.arange(40) + 0.5) / 40
# (A₊² + A×²) / 2 for equally likely inclinations, each at equally likely responses.
_ORIENTATION = np.outer((1 + 6 * _COSI**2 + _COSI**4) / 8, 1 + RESPONSE_SCATTER * np.linspace(-1.5, 1.5, 7)).ravel()
_NOISE, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_LOUDNESS = np.geomspace(0.3, 30, 48)  # a source's mean z, over the threshold


@dataclass(frozen=True)
class Forecast:
    mismatch: float  # the mean, without noise
    depth: float  # at 95 %, for steady noise, when only the loudest box of the band is followed up


def forecast(engine: Engine, n_sfts: float, window: Window, overlap: float) -> Forecast:
    """For `n_sfts` of equal noise. Any engine is taken for the random bank that has its mismatch."""
    coverage, tsft = Coverage.of(engine.region), engine.region.model.run.tsft
    eta, inflation = _window_terms(window, overlap)
    deviation = math.sqrt(BIN_VARIANCE * inflation / n_sfts)
    bank = engine.equivalent_templates(coverage)
    templates = min(bank, coverage.templates_for(FINEST_GAP))
    threshold = GaussianNoise(n_sfts / (UNEVENNESS**3 * inflation)).loudest(templates)
    least_z = -np.inf if engine.count_sigmas is None else engine.count_sigmas / COUNT_PER_Z
    # The number-count filter is a second threshold, and in a small bank the higher one. Each is blurred by the other.
    threshold = FILTER_BLUR * float(np.logaddexp(threshold / FILTER_BLUR, least_z / FILTER_BLUR))
    z = threshold * _LOUDNESS
    # A signal beats with the noise, which gives a power of mean 2 + ρ² the variance 4 + 4ρ².
    spread = np.sqrt(1 + z * deviation * UNEVENNESS**2)
    chance = _chance_to_beat(threshold, z, spread, templates * coverage.share, window)
    # The mean z of the sources that face us, which each row's orientations scale down.
    found = np.interp(np.log(8 * z[:, None] * _ORIENTATION), np.log(z), chance).mean(axis=1)
    needed = 8 * math.exp(np.interp(0.95, found, np.log(z)))
    at_unit_depth = eta * tsft * RESPONSE / deviation
    mismatch = 1 - coverage.nearest(bank) @ _kept_and_shared(window)[0]
    return Forecast(float(mismatch), math.sqrt(at_unit_depth / needed))


def mending_oversampling(engine: Engine, mismatch: float) -> float:
    """An oversampling that brings this mean `mismatch` down to the usual one, to two digits."""
    axes = sum(length >= 1 for length in engine.region.lengths)
    # The mismatch goes as the square of the gap between templates, and each axis takes its root of their number.
    scaled = engine.boxes.settings.oversampling * (mismatch / USUAL_MISMATCH) ** (max(axes, 1) / 2)
    return float(f"{max(scaled, engine.sufficient_oversampling(engine.region)):.2g}")


def _chance_to_beat(
    threshold: float, z: np.ndarray, spread: np.ndarray, within: np.ndarray, window: Window
) -> np.ndarray:
    """For each mean `z` and its `spread` on the true track, the chance that a nearby template beats the threshold.

    `within[source, shell]` counts the templates out to each shell. Each has a part of the signal, a part of the
    noise on the true track, and noise of its own, by which the loudest of many gains on the nearest.
    """
    most = np.maximum(within[:, SHELLS < NEAR_SQUARE][:, -1:], NEAR_TEMPLATES)
    count = np.diff(np.minimum(within, most), axis=1, prepend=0)
    used = count.max(axis=0) > 1e-4
    kept, shared = (x[used] for x in _kept_and_shared(window))
    mean = kept * z[:, None, None] + shared * np.outer(spread, _NOISE)[..., None]
    beats = ndtr((mean - threshold) / np.sqrt(1 - shared**2))
    return np.asarray(-np.expm1(-beats @ count[:, used].T).mean(axis=2) @ _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum())


@cache
def _kept_and_shared(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """For a track in each shell: the share of a signal's z that it keeps, and its correlation in noise."""
    x, offset = (np.arange(128) + 0.5) / 128, np.arange(-450, 451) / 50
    leaked = np.abs((window(x) * np.exp(2j * np.pi * offset[:, None] * x)).mean(axis=1)) ** 2
    # The signal lies anywhere in its bin.
    response = np.convolve(leaked, [0.5, *np.ones(49), 0.5], "same")
    correlation = np.interp(offset, np.arange(-8, 9), bin_correlations(window))
    # Over the SFTs, the offset between two tracks is about Gaussian.
    spread = np.sqrt(SHELLS)[:, None] * np.linspace(-4, 4, 400)
    weights = np.exp(-(np.linspace(-4, 4, 400) ** 2) / 2)
    kept, shared = (np.interp(spread, offset, y / y.max()) @ weights / weights.sum() for y in (response, correlation))
    return kept, shared


@cache
def _window_terms(window: Window, overlap: float) -> tuple[float, float]:
    delays = np.arange(1 - overlap, 1, 1 - overlap)
    inflation = 1 + 2 * float((coherence(window, delays, np.zeros(1, int)) ** 2).sum())
    return captured_power(window) - 1 / MEDIAN_BINS, inflation
