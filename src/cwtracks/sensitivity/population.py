"""How loud the sources of an isotropic population are in one run: the distribution of the paper's q."""

import math
from dataclasses import dataclass

import numpy as np

from cwtracks.bank.boxes import Boxes
from cwtracks.data.detectors import antenna_patterns
from cwtracks.data.median import MEDIAN_BINS
from cwtracks.engine.noise import captured_power, overlaps
from cwtracks.engine.statistic import Statistic
from cwtracks.models.base import Templates
from cwtracks.sensitivity.waveform import Signal

SKY_ZONES = (4, 12)  # loudness depends mostly on the declination
POINTS_PER_ZONE = 4
_COSI, _PSI = (grid.ravel() for grid in np.meshgrid((np.arange(96) + 0.5) / 96, np.pi * (np.arange(6) + 0.5) / 12))


@dataclass(frozen=True)
class Population:
    loudness: np.ndarray  # [zone, source]: the mean z of a perfect template at depth 1; it falls as depth⁻²
    widening: float  # z has variance 1 + widening × its mean
    zone: np.ndarray  # of each box
    share: np.ndarray  # of the sources in each box


def efficiency(statistic: Statistic) -> float:
    """η, less what the signal adds to its own running median."""
    return captured_power(statistic.spectrogram.window) - 1 / MEDIAN_BINS


def loudness(statistic: Statistic, signal: Signal) -> float:
    """The mean z of one signal at depth 1, at its own parameters."""
    weights, deviation = weights_and_deviation(statistic, signal.p)
    data = statistic.spectrogram
    rho_squared = efficiency(statistic) * data.tsft * data.noise_weights * np.abs(signal.response(data)) ** 2
    return float((weights * rho_squared).sum() / deviation)


def isotropic_population(statistic: Statistic, boxes: Boxes) -> Population:
    """By quadrature over the sky and the orientation, so that the result has no Monte Carlo noise."""
    data, patches = statistic.spectrogram, boxes.shape[:2]
    zones = np.minimum(SKY_ZONES, patches)
    zone_of = [np.arange(n) * z // n for n, z in zip(patches, zones, strict=True)]
    edges = [np.searchsorted(of, np.arange(z + 1)) / len(of) for of, z in zip(zone_of, zones, strict=True)]
    points = max(POINTS_PER_ZONE, 48 // zones.prod())
    within = np.stack([np.arange(points) * 0.618034 + 0.3, (np.arange(points) + 0.5) / points]) % 1
    plus, cross = ((1 + _COSI**2) / 2) ** 2, _COSI**2
    cos, sin = np.cos(2 * _PSI), np.sin(2 * _PSI)
    # F₊²A₊² + F×²A×² as a sum of a², b² and ab.
    mix = np.stack([plus * cos**2 + cross * sin**2, plus * sin**2 + cross * cos**2, 2 * (plus - cross) * cos * sin])
    found, widening = [], []
    for zone in np.ndindex(*zones):
        for point in within.T:
            u = np.full((1, len(boxes.shape)), 0.5)
            u[0, :2] = [np.interp(zone[k] + point[k], np.arange(zones[k] + 1), edges[k]) for k in (0, 1)]
            p = boxes.region.from_unit(u)
            weights, deviation = weights_and_deviation(statistic, p)
            a, b = antenna_patterns(data.states.tensor, p["alpha"][0], p["sin_delta"][0])
            products = np.stack([a * a, b * b, a * b]) * (weights * data.noise_weights)
            found.append((products.sum(axis=1)[:, None] * mix).sum(axis=0) / deviation)
            # A non-central χ² with two degrees of freedom has variance 4 + 4ρ².
            widening.append(4 * (products[:2] * weights).sum() / products[:2].sum() / deviation)
    return Population(
        loudness=efficiency(statistic) * data.tsft * np.reshape(found, (zones.prod(), -1)),
        widening=float(np.mean(widening)) * _overlap_inflation(statistic),
        zone=np.repeat((zone_of[0][:, None] * zones[1] + zone_of[1]).ravel(), boxes.per_patch),
        share=boxes.population_shares(),
    )


def weights_and_deviation(statistic: Statistic, p: Templates) -> tuple[np.ndarray, float]:
    """The weights of one template, and the paper's σ_G."""
    sums = statistic.score(p).sums[:, 0]
    return statistic.spectrogram.weights(p["alpha"][0], p["sin_delta"][0]), math.sqrt(sums[3]) / sums[0]


def _overlap_inflation(statistic: Statistic) -> float:
    """The signal beats with the same noise in overlapping SFTs, at a phase set by its offset in the bin."""
    data, inflation = statistic.spectrogram, 1.0
    for lag, coherence in enumerate(overlaps(data)[:, 0], start=1):
        delay = (data.time[lag:] - data.time[:-lag]) / data.tsft
        inflation += 2 * float((coherence[:-lag] * np.sinc(delay)).sum()) / len(coherence)
    return inflation
