"""The fully coherent F-statistic, computed from the SFTs as LALSuite's Demod method does.

That method takes the SFTs as independent and unwindowed. For overlapping SFTs, 2F therefore exceeds the ρ² that the
ladder measures. It is reported because it is the number that users quote and compare.
"""

import numpy as np

from cwtracks.arrays import Complex, Float, Integer
from cwtracks.candidates.follow.arrays import PerSFT
from cwtracks.candidates.follow.coherent_data import CoherentData, TrackSamples
from cwtracks.coherent.timing import source_frame
from cwtracks.data.median import WING, mean_power_around
from cwtracks.data.spectrogram import ROWS_AT_ONCE, raw_power
from cwtracks.physics import fstat
from cwtracks.physics.antenna import AntennaMatrix

TERMS = 8  # bins on each side of the track: LALSuite's Dterms


def two_f(data: CoherentData, track: TrackSamples) -> dict[str, float]:
    """Return 2F along a track: of all detectors together as `two_f`, and of each alone as `two_f_H1` and so on."""
    from scipy.interpolate import CubicSpline  # It is slow to import, and every Snakemake process loads this module.

    sfts, sites, samples = data.sfts, data.sites, track.samples
    # The phase grows by millions of turns, so the splines take only what departs from a steady frequency.
    mean, towards = track.frequency.mean(), source_frame(track.source, np)[0]
    delay = np.einsum("c,dcb->db", towards, sites.geocentric_position)
    cycles = track.cycles - mean * sites.t + track.frequency * delay
    parts = {}
    for k, (name, detector) in enumerate(zip(data.detectors, np.unique(sfts.detector), strict=True)):
        # The phase, a and b are known at the blocks, and are interpolated to the SFTs. The phase's slope is the
        # frequency.
        curves = CubicSpline(sites.t, np.stack([cycles[k], samples.a[k], samples.b[k]]), axis=1)
        # An SFT is skipped if cleaning has left too few of its bins for the running median.
        own = np.flatnonzero((sfts.detector == detector) & (data.cleaned.sum(axis=1) > 2 * WING))
        sums, covariance = np.zeros(2, complex), np.zeros(3)  # (Fa, Fb) and (A, B, C)
        for rows in np.array_split(own, len(own) // ROWS_AT_ONCE + 1) if len(own) else ():
            t = data.spectrogram.time[rows] - data.space.region.model.run.middle
            (turns, *patterns), frequency = curves(t), mean + curves(t, 1)[0]
            amplitude, kept = _demodulated(data, rows, frequency * sfts.tsft)
            weighted = np.array(patterns) * np.sqrt(data.spectrogram.noise_weights[rows])
            sums += weighted @ (amplitude * np.exp(-2j * np.pi * ((turns + mean * t) % 1)))
            covariance += AntennaMatrix.of(weighted[:1], weighted[1:], kept).map(np.sum)
        parts[f"two_f_{name}"] = sums, covariance
    return {"two_f": _two_f(list(parts.values()))} | {name: _two_f([part]) for name, part in parts.items()}


def _demodulated(
    data: CoherentData, rows: Integer[np.ndarray, " sft"], bins: PerSFT
) -> tuple[Complex[np.ndarray, " sft"], PerSFT]:
    """Return each SFT's complex amplitude at the frequency `bins`, and the share of it that cleaning has left.

    The amplitude is interpolated with the Dirichlet kernel. It is in units of the noise, and its phase is that at the
    middle of the SFT.
    """
    sfts, kept = data.sfts, data.cleaned[rows]
    floor = mean_power_around(raw_power(sfts.data[rows]), kept)
    near = np.floor(bins).astype(np.int64)[:, None] + np.arange(1 - TERMS, TERMS + 1)
    columns = np.clip(near - sfts.first_bin, 0, kept.shape[1] - 1)
    values, floor, kept = (np.take_along_axis(x, columns, axis=1) for x in (sfts.data[rows], floor, kept))
    # The sign (-1)ᵏ of bin k moves the phase to the middle of the SFT. Bins beyond the band count as removed.
    kernel, kept = np.sinc(bins[:, None] - near) * (1 - 2 * (near % 2)), kept & (columns == near - sfts.first_bin)
    return (kernel * kept * values / np.sqrt(floor)).sum(axis=1), np.maximum(1 - (kernel**2 * ~kept).sum(axis=1), 0)


def _two_f(parts: list[tuple[Complex[np.ndarray, " 2"], Float[np.ndarray, " 3"]]]) -> float:
    """Return 2F from each detector's (Fa, Fb) and (A, B, C)."""
    sums, covariance = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    return fstat.two_f(sums, AntennaMatrix(*covariance))
