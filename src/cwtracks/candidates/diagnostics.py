"""What tells a signal from an artefact: z in each detector, persistence in time, and known lines crossed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwtracks.data.spectrogram import Spectrogram
from cwtracks.data.text.lines import Line
from cwtracks.models.base import Templates, take
from cwtracks.statistic.detection import TINY, DetectionStatistic

STRETCHES = 8
LEAST_PERSISTENCE = 0.6
LEAST_DETECTOR_SHARE, DETECTOR_SLACK = 0.5, 2  # of the z that a detector's weight leads one to expect; σ for noise
MOST_LINE_SHARE = 0.5


def diagnose(statistic: DetectionStatistic, p: Templates, lines: Sequence[Line]) -> pd.DataFrame:
    """A row per template.

    `persistence` is (Σz)² / (n Σz²) over n stretches of equal noise weight: near 1 for a steady signal, and
    near 1/n for a burst. `consistent` says that none of the three tests points to an artefact.
    """
    data = statistic.spectrogram
    parts = statistic.score_parts(p, STRETCHES)
    # A stretch of which cleaning has left nothing has z = 0, and does not count.
    squares = np.maximum(np.count_nonzero(parts.in_time, axis=0) * (parts.in_time**2).sum(axis=0), TINY)
    persistence = np.maximum(parts.in_time.sum(axis=0), 0) ** 2 / squares
    names = (f"z_{data.detectors[k]}" for k in np.unique(data.detector))
    table = pd.DataFrame(dict(zip(names, parts.by_detector, strict=True)))
    table["persistence"] = persistence
    table["lines"], table["line_share"] = _lines_crossed(statistic, p, lines)
    table["consistent"] = (
        (parts.by_detector >= LEAST_DETECTOR_SHARE * parts.due_by_detector - DETECTOR_SLACK).all(axis=0)
        & (persistence >= LEAST_PERSISTENCE)
        & (table["line_share"] <= MOST_LINE_SHARE)
    )
    return table


def lines_within(data: Spectrogram, lines: Sequence[Line]) -> list[Line]:
    low, high = (data.first_bin + np.array([-0.5, data.power.shape[1] - 0.5])) / data.tsft
    return [line for line in lines if line.high >= low and line.low <= high and line.detector in data.detectors]


def _lines_crossed(statistic: DetectionStatistic, p: Templates, lines: Sequence[Line]) -> tuple[list[str], np.ndarray]:
    """For each template, the lines whose bins its track reads, and the share of its weight that lies in any."""
    data, count = statistic.spectrogram, len(p["f0"])
    lines, names, shares = lines_within(data, lines), [""] * count, np.zeros(count)
    if not lines:
        return names, shares
    side = max(1 / statistic.model.run.t_coh - 1 / data.tsft, 0) / 2  # Hz, where the search has the wider bins
    covers: np.ndarray = np.zeros((len(lines), len(data.detectors), data.power.shape[1]), bool)
    for cover, line in zip(covers, lines, strict=True):
        low, high = (round(edge * data.tsft) - data.first_bin for edge in (line.low - side, line.high + side))
        cover[data.detectors.index(line.detector), max(low, 0) : high + 1] = True
    covers = covers.reshape(len(lines), -1)
    for k in range(count):
        one = take(p, [k])
        place = data.detector.astype(np.int64) * data.power.shape[1] + statistic.columns(one)
        weights = data.weights(one["alpha"][0], one["sin_delta"][0]) * statistic.kept(one)
        visits = np.bincount(
            place, weights / max(weights.sum(), TINY) if data.removed is not None else weights, covers.shape[1]
        )
        crossed = sorted(zip((covers * visits).sum(axis=1), lines, strict=True), key=lambda pair: -pair[0])
        names[k] = "; ".join(
            f"{line.detector} {(line.low + line.high) / 2:.4f} Hz {line.label} ({share:.1%})".replace("  ", " ")
            for share, line in crossed
            if share > 0
        )
        shares[k] = visits[covers.any(axis=0)].sum()
    return names, shares
