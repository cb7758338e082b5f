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
    edges, frequency, cuts = data.picture_grid()
    column, weights = np.searchsorted(edges, data.time) - 1, data.noise_weights
    excess = np.full((len(edges) - 1, data.power.shape[1]), np.nan, np.float32)
    for k in np.unique(column):
        w = weights[column == k, None]
        excess[k] = (w * (data.power[column == k] - data.moments.mean)).sum(axis=0) / (2 * np.sqrt((w**2).sum()))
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
    build_up = np.cumsum(gain * (data.detector[order] == np.arange(len(data.detectors))[:, None]), axis=1)
    expected = gain.sum() * np.cumsum(weights[order] ** 2) / ((weights**2).sum() or 1)
    shown = np.unique(np.linspace(0, len(order) - 1, TRACK_POINTS).astype(np.int64))
    track = {"time": data.time[order][shown], "frequency": frequency[order][shown]}
    return track | {"build_up": build_up[:, shown], "expected": expected[shown]}
