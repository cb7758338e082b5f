"""The mismatch and the depth to expect in Gaussian noise, before there is any data to measure them in."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwtracks.bank.coverage import SHELLS
from cwtracks.engine.base import Engine
from cwtracks.statistic.detection import ExpectedSensitivity

# tests/sensitivity/test_forecast.py holds what these give against the estimate, and benchmarks/bank.py the mismatch.
RESPONSE_SCATTER = 0.15  # of an edge-on source's z over the sky and the polarisation, in `isotropic_population`
THIN = 1.2  # times its usual mismatch, above which a bank is too thin
FINEST_GAP = 0.2  # bins rms; closer templates share their noise, and more of them change the depth little
NEAR_SQUARE, NEAR_TEMPLATES = 1.0, 32  # a template finds a source if it lies within either: square bins, or a rank

_COSI = (np.arange(40) + 0.5) / 40
# (A₊² + A×²) / 2 for equally likely inclinations, each at equally likely responses.
_ORIENTATION = np.outer((1 + 6 * _COSI**2 + _COSI**4) / 8, 1 + RESPONSE_SCATTER * np.linspace(-1.5, 1.5, 7)).ravel()
_NOISE, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_OVER_THRESHOLD = np.geomspace(0.3, 30, 48)  # a source's mean z
_GAUSSIAN = np.linspace(-4, 4, 400)
_SHELL_OFFSETS = np.sqrt(SHELLS)[:, None] * _GAUSSIAN


@dataclass(frozen=True)
class Forecast:
    mismatch: float  # the mean, without noise
    depth: float  # at 95 %, for steady noise, when only the loudest box of the band is followed up


def forecast(engine: Engine, expected_sensitivity: ExpectedSensitivity) -> Forecast:
    """Any engine is taken for the random bank that has its mismatch."""
    coverage, bank = engine.coverage, engine.equivalent_templates
    templates = min(bank, coverage.templates_for(FINEST_GAP))
    least_z = -np.inf if engine.count_sigmas is None else engine.count_sigmas / expected_sensitivity.count_per_z
    blur = (
        math.sqrt(1 - expected_sensitivity.count_per_z**2) / expected_sensitivity.count_per_z
    )  # the scatter of z at a given number count
    # The number-count filter is a second threshold, and in a small bank the higher one. Each is blurred by the other.
    threshold = blur * float(np.logaddexp(expected_sensitivity.noise.loudest(templates) / blur, least_z / blur))
    z = threshold * _OVER_THRESHOLD
    chance = _chance_to_beat(threshold, z, templates * coverage.share, expected_sensitivity)
    # A row for each z of an edge-on source. One that faces us is eight times as loud.
    found = np.interp(np.log(8 * z[:, None] * _ORIENTATION), np.log(z), chance).mean(axis=1)
    needed = 8 * math.exp(np.interp(0.95, found, np.log(z)))
    mismatch = 1 - coverage.nearest(bank) @ by_shell(expected_sensitivity, expected_sensitivity.kept)
    return Forecast(float(mismatch), math.sqrt(expected_sensitivity.mean_z_at_unit_depth / needed))


def mending_oversampling(engine: Engine, mismatch: float, usual: float) -> float:
    """An oversampling that brings this mean `mismatch` down to the `usual` one, to two digits."""
    axes = sum(length >= 1 for length in engine.region.lengths)
    # The mismatch goes as the square of the gap between templates, and each axis takes its root of their number.
    scaled = engine.boxes.settings.oversampling * (mismatch / usual) ** (max(axes, 1) / 2)
    return float(f"{max(scaled, engine.sufficient_oversampling(engine.region, engine.table_spec.oversampling)):.2g}")


def _chance_to_beat(
    threshold: float, z: np.ndarray, within: np.ndarray, expected_sensitivity: ExpectedSensitivity
) -> np.ndarray:
    """For each mean `z` on the true track, the chance that a nearby template beats the threshold.

    `within[source, shell]` counts the templates out to each shell. Each has a part of the signal, a part of the
    noise on the true track, and noise of its own, by which the loudest of many gains on the nearest.
    """
    most = np.maximum(within[:, SHELLS < NEAR_SQUARE][:, -1:], NEAR_TEMPLATES)
    count = np.diff(np.minimum(within, most), axis=1, prepend=0)
    used = count.max(axis=0) > 1e-4
    kept, shared = (
        by_shell(expected_sensitivity, x)[used] for x in (expected_sensitivity.kept, expected_sensitivity.shared)
    )
    spread = np.sqrt(1 + expected_sensitivity.variance_per_z * z)
    mean = kept * z[:, None, None] + shared * np.outer(spread, _NOISE)[..., None]
    beats = ndtr((mean - threshold) / np.sqrt(1 - shared**2))
    return np.asarray(-np.expm1(-beats @ count[:, used].T).mean(axis=2) @ _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum())


def by_shell(expected_sensitivity: ExpectedSensitivity, against_offset: np.ndarray) -> np.ndarray:
    """The mean for a track in each shell. Over the SFTs, the offset between two tracks is about Gaussian."""
    weights = np.exp(-(_GAUSSIAN**2) / 2)
    return np.asarray(np.interp(_SHELL_OFFSETS, expected_sensitivity.offsets, against_offset) @ weights / weights.sum())
