"""The mismatch and the depth to expect in Gaussian noise, before there are data to measure them in.

A *shell* holds the templates whose tracks lie at about the same rms distance from a source's track.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cwtracks.arrays import Float
from cwtracks.bank.coverage import SHELLS
from cwtracks.engine.base import Engine
from cwtracks.engine.tree.engine import TreeEngine
from cwtracks.sensitivity.tree_model import TreeModel
from cwtracks.statistic.detection import ExpectedSensitivity

# tests/sensitivity/test_forecast.py checks the depth that these constants give, and benchmarks/bank.py the mismatch.
RESPONSE_SCATTER = 0.15  # the relative scatter of an edge-on source's z over the sky and ψ, in `isotropic_population`
SPARSE_MISMATCH = 1.2  # A bank is too sparse if its mismatch exceeds the usual mismatch by this factor.
FINEST_GAP = 0.2  # In bins rms. Closer templates share their noise, so a denser bank hardly changes the depth.
# A template finds a source if it lies within NEAR_SQUARE square bins of it, or is among the NEAR_TEMPLATES nearest.
NEAR_SQUARE, NEAR_TEMPLATES = 1.0, 32

_COSI = (np.arange(40) + 0.5) / 40
# These are equally likely values of a source's z relative to a face-on source: (A₊² + A×²) / 2, times the scatter.
_ORIENTATION = np.outer((1 + 6 * _COSI**2 + _COSI**4) / 8, 1 + RESPONSE_SCATTER * np.linspace(-1.5, 1.5, 7)).ravel()
_NOISE, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # a quadrature over the noise on the source's track
_OVER_THRESHOLD = np.geomspace(0.3, 30, 48)  # a grid of a source's mean z, in units of the threshold
_GAUSSIAN = np.linspace(-4, 4, 400)  # a grid of a standard Gaussian variable
_SHELL_OFFSETS = np.sqrt(SHELLS)[:, None] * _GAUSSIAN  # in bins; SHELLS holds each shell's mean square distance


@dataclass(frozen=True)
class Forecast:
    mismatch: float  # the mean mismatch without noise
    depth: float  # at 95 % in stationary noise, if only the band's loudest box is followed up


def forecast(engine: Engine, expected: ExpectedSensitivity) -> Forecast:
    """Return the engine's expected mismatch and depth. Any but `tree` is treated as a random bank of its mismatch."""
    if isinstance(engine, TreeEngine):
        model = TreeModel(engine.layout, expected.noise, expected.metric_share)
        threshold = max(float(np.interp(0, -np.log(model.peaks_above(model.z)), model.z)), 1)  # that one peak exceeds
        chance = model.chance_to_beat(threshold, threshold * _OVER_THRESHOLD, expected.variance_per_z)
        return Forecast(model.mismatch, _depth(threshold * _OVER_THRESHOLD, chance, expected))
    coverage, bank = engine.coverage, engine.equivalent_templates
    templates = min(bank, coverage.templates_for(FINEST_GAP))
    # This is the z whose mean number count just passes the filter, or -∞ if there is no filter.
    least_z = engine.count_threshold() / expected.count_per_z
    blur = math.sqrt(1 - expected.count_per_z**2) / expected.count_per_z  # the scatter of z at a given number count
    # The number-count filter acts as a second threshold on z, which in a small bank is the higher one. Since z and the
    # number count scatter against each other, the threshold is a smooth maximum of the two.
    threshold = blur * float(np.logaddexp(expected.noise.loudest(templates) / blur, least_z / blur))
    z = threshold * _OVER_THRESHOLD
    chance = _chance_to_beat(threshold, z, templates * coverage.share, expected)
    # Weight the share of z that is kept in each shell by the chance that the nearest template lies there.
    mismatch = 1 - coverage.nearest(bank) @ by_shell(expected, expected.z_kept)
    return Forecast(float(mismatch), _depth(z, chance, expected))


def _depth(z: np.ndarray, chance: np.ndarray, expected: ExpectedSensitivity) -> float:
    """Return the depth at which 95 % of all sources are found, if one with each mean `z` has this `chance`."""
    # Average over orientations at the h0 that gives an edge-on source each z. A face-on source is eight times as loud.
    found = np.interp(np.log(8 * z[:, None] * _ORIENTATION), np.log(z), chance).mean(axis=1)
    needed = 8 * math.exp(np.interp(0.95, found, np.log(z)))  # a face-on source's z at the h0 where 95 % are found
    return math.sqrt(expected.mean_z_at_unit_depth / needed)


def recommended_oversampling(engine: Engine, mismatch: float, usual: float) -> float:
    """Return an oversampling, to two digits, that would bring the bank's mean `mismatch` down to the `usual` one.

    `usual` is the mismatch that the statistic normally has at its default oversampling. The result is never below what
    the engine would choose for this region if the config set no oversampling.
    """
    axes = sum(length >= 1 for length in engine.region.lengths)  # those that span at least one step of resolution
    # The mismatch goes as the square of the gap between templates, and the gap as oversampling ** (-1 / axes).
    scaled = engine.boxes.settings.oversampling * (mismatch / usual) ** (max(axes, 1) / 2)
    # `table_spec.oversampling` is the statistic's default, which the engine raises where it would leave wide gaps.
    return float(f"{max(scaled, engine.sufficient_oversampling(engine.region, engine.table_spec.oversampling)):.2g}")


def _chance_to_beat(threshold: float, z: np.ndarray, within: np.ndarray, expected: ExpectedSensitivity) -> np.ndarray:
    """Return the probability that some nearby template beats the threshold, for each mean `z` on the source's track.

    `within[source, shell]` counts the templates out to each shell, for a few typical sources. A template gets part of
    the signal, part of the noise on the source's track, and independent noise of its own. Through that noise the
    loudest of many beats the nearest.
    """
    # Count the templates in each shell that are near enough to find the source, and skip shells that have next to none.
    most = np.maximum(within[:, SHELLS < NEAR_SQUARE][:, -1:], NEAR_TEMPLATES)
    count = np.diff(np.minimum(within, most), axis=1, prepend=0)
    used = count.max(axis=0) > 1e-4
    kept, shared = (by_shell(expected, x)[used] for x in (expected.z_kept, expected.correlation))
    spread = np.sqrt(1 + expected.variance_per_z * z)
    # This is a template's mean z, with the axes of the source's mean z, the noise on its track, and the shell.
    mean = kept * z[:, None, None] + shared * np.outer(spread, _NOISE)[..., None]
    beats = ndtr((mean - threshold) / np.sqrt(1 - shared**2))
    # The number of templates that beat the threshold is Poissonian, so there is one with the chance 1 - exp(-its mean).
    # Average that over the typical sources, and then over the noise on the track.
    return np.asarray(-np.expm1(-beats @ count[:, used].T).mean(axis=2) @ _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum())


def by_shell(expected: ExpectedSensitivity, values: Float[np.ndarray, " offset"]) -> Float[np.ndarray, " shell"]:
    """Average `values`, which are given at `expected.offsets`, over the SFTs for a track in each shell.

    The offset between two tracks is taken to be Gaussian, with the shell's distance as its standard deviation.
    """
    weights = np.exp(-(_GAUSSIAN**2) / 2)
    return np.asarray(np.interp(_SHELL_OFFSETS, expected.offsets, values) @ weights / weights.sum())
