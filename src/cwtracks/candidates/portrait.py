"""Small pictures of a band and of a candidate in it, from which the report draws."""

import numpy as np

from cwtracks.data.spectrogram import Spectrogram
from cwtracks.models.base import Templates
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.signal import frequencies

TRACK_POINTS = 1500


def thumbnail(data: Spectrogram) -> dict[str, np.ndarray]:
    """`excess[time, frequency]` in standard deviations, NaN in gaps, with the edges of its cells."""
    edges, frequency, cuts = data.picture_grid()
    column, weights = np.searchsorted(edges, data.time) - 1, data.noise_weights
    excess = np.full((len(edges) - 1, data.power.shape[1]), np.nan, np.float32)
    for k in np.unique(column):
        w = weights[column == k, None]
        excess[k] = (w * (data.power[column == k] - data.moments.mean)).sum(axis=0) / (2 * np.sqrt((w**2).sum()))
    return {"excess": np.maximum.reduceat(excess, cuts, axis=1), "time": edges, "frequency": frequency}


def portrait(statistic: DetectionStatistic, p: Templates) -> dict[str, np.ndarray]:
    """One template's track in time, and how its z builds up.

    `build_up[detector, time]` sums over the detectors to z at the end, and `expected[time]` is the course
    that a steady signal of that z would take.
    """
    data = statistic.spectrogram
    frequency = frequencies(statistic.model, data, p)
    weights = data.weights(p["alpha"][0], p["sin_delta"][0]) * statistic.kept(p)
    order = np.argsort(data.time, kind="stable")
    gain = statistic.z_by_sft(p)[order]
    build_up = np.cumsum(gain * (data.detector[order] == np.arange(len(data.detectors))[:, None]), axis=1)
    expected = gain.sum() * np.cumsum(weights[order] ** 2) / ((weights**2).sum() or 1)
    kept = np.unique(np.linspace(0, len(order) - 1, TRACK_POINTS).astype(np.int64))
    return {
        "time": data.time[order][kept],
        "frequency": frequency[order][kept],
        "build_up": build_up[:, kept],
        "expected": expected[kept],
    }
