"""The arrays from which the report draws a band's spectrogram and a candidate's track."""

import numpy as np

from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import Templates
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.signal import frequencies

TRACK_POINTS = 1500


def thumbnail(data: Spectrogram) -> dict[str, np.ndarray]:
    """Return a small picture of the spectrogram, with the edges of its cells in GPS seconds and in Hz.

    `excess[time, frequency]` is the power above its mean in noise, in standard deviations, and NaN in gaps. A cell
    shows the loudest of its bins, so that a narrow line stays visible.
    """
    # `cuts` holds the first bin of each row of the picture, and `pixel` is each SFT's place along its time axis.
    edges, frequency, cuts = data.picture_grid()
    pixel, weights = np.searchsorted(edges, data.time) - 1, data.noise_weights
    excess = np.full((len(edges) - 1, data.power.shape[1]), np.nan, np.float32)
    for k in np.unique(pixel):
        w = weights[pixel == k, None]
        # The 2 is the standard deviation of the normalised power, which in noise is χ² with two degrees of freedom.
        excess[k] = (w * (data.power[pixel == k] - data.moments.mean)).sum(axis=0) / (2 * np.sqrt((w**2).sum()))
    return {"excess": np.maximum.reduceat(excess, cuts, axis=1), "time": edges, "frequency": frequency}


def portrait(statistic: DetectionStatistic, p: Templates) -> dict[str, np.ndarray]:
    """Return one template's track in Hz against GPS time, and how its z accumulates.

    `build_up[detector, time]` is what each detector has added to z so far, so its last column sums to z.
    `expected[time]` is the course that this sum would take for a steady signal with the same z.
    """
    data = statistic.spectrogram
    frequency = frequencies(statistic.model, data, p)
    weights = data.weights(p["alpha"][0], p["sin_delta"][0]) * statistic.kept(p)
    order = np.argsort(data.time, kind="stable")
    gain = statistic.z_by_sft(p)[order]
    # The comparison gives each detector a row in which only its own SFTs count.
    build_up = np.cumsum(gain * (data.detector[order] == np.arange(len(data.detectors))[:, None]), axis=1)
    # A signal's power in an SFT is proportional to the weight, so its part of z goes as the weight squared.
    expected = gain.sum() * np.cumsum(weights[order] ** 2) / ((weights**2).sum() or 1)
    shown = np.unique(np.linspace(0, len(order) - 1, TRACK_POINTS).astype(np.int64))
    track = {"time": data.time[order][shown], "frequency": frequency[order][shown]}
    return track | {"build_up": build_up[:, shown], "expected": expected[shown]}
