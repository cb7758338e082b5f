"""The fully coherent F-statistic as LALSuite's Demod method has it.

It takes SFTs as independent and unwindowed, so for overlapping ones it exceeds the ladder's squared signal-to-noise
ratio. It is here because it is the number that users quote and compare.
"""

from collections.abc import Sequence

import numpy as np

from cwtracks.candidates.follow.coherent_data import CoherentData, Reading
from cwtracks.data.median import WING, mean_power_around
from cwtracks.data.spectrogram import ROWS_AT_ONCE, raw_power
from cwtracks.physics import fstat
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.sky import sky_frame

TERMS = 8  # bins on each side of the track: LALSuite's Dterms


def two_f(ground: CoherentData, reading: Reading) -> dict[str, float]:
    """For all detectors together, as `two_f`, and for each alone."""
    from scipy.interpolate import CubicSpline  # here, because every Snakemake process imports this module

    sfts, sites, samples = ground.sfts, ground.sites, reading.samples
    # The phase grows by millions of turns, so the splines take only what departs from a steady frequency.
    mean, towards = reading.frequency.mean(), sky_frame(reading.source[1], reading.source[2], np)[0]
    cycles = (
        reading.cycles - mean * sites.t + reading.frequency * np.einsum("c,dcb->db", towards, sites.geocentric_position)
    )
    parts = {}
    for k, (name, detector) in enumerate(zip(ground.detectors, np.unique(sfts.detector), strict=True)):
        curves = CubicSpline(sites.t, np.stack([cycles[k], samples.a[k], samples.b[k]]), axis=1)
        own = np.flatnonzero((sfts.detector == detector) & (ground.cleaned.sum(axis=1) > 2 * WING))
        sums, covariance = np.zeros(2, complex), np.zeros(3)
        for rows in np.array_split(own, len(own) // ROWS_AT_ONCE + 1) if len(own) else ():
            t = ground.spectrogram.time[rows] - ground.space.region.model.run.middle
            (turns, *patterns), frequency = curves(t), mean + curves(t, 1)[0]
            amplitude, kept = _demodulated(ground, rows, frequency * sfts.tsft)
            weighted = np.array(patterns) * np.sqrt(ground.spectrogram.noise_weights[rows])
            sums += weighted @ (amplitude * np.exp(-2j * np.pi * ((turns + mean * t) % 1)))
            covariance += AntennaMatrix.of(weighted[:1], weighted[1:], kept).map(np.sum)
        parts[f"two_f_{name}"] = sums, covariance
    return {"two_f": _two_f(list(parts.values()))} | {name: _two_f([part]) for name, part in parts.items()}


def _demodulated(ground: CoherentData, rows: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each SFT's amplitude at its middle, in units of the noise, and the share of it that cleaning has left."""
    sfts, kept = ground.sfts, ground.cleaned[rows]
    floor = mean_power_around(raw_power(sfts.data[rows]), kept)
    near = np.floor(bins).astype(np.int64)[:, None] + np.arange(1 - TERMS, TERMS + 1)
    columns = np.clip(near - sfts.first_bin, 0, kept.shape[1] - 1)
    data, floor, kept = (np.take_along_axis(x, columns, axis=1) for x in (sfts.data[rows], floor, kept))
    kernel, kept = np.sinc(bins[:, None] - near) * (1 - 2 * (near % 2)), kept & (columns == near - sfts.first_bin)
    return (kernel * kept * data / np.sqrt(floor)).sum(axis=1), np.maximum(1 - (kernel**2 * ~kept).sum(axis=1), 0)


def _two_f(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> float:
    sums, covariance = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return fstat.two_f(sums, AntennaMatrix(*covariance))
