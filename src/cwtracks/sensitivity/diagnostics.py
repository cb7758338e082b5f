"""What tells a signal from an artefact: z in each detector, persistence in time, and known lines crossed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cwtracks.data.lines import Line
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.engine.kernels import BLOCK
from cwtracks.engine.statistic import Scores, Statistic
from cwtracks.models.base import Model, Templates, direction, take

STRETCHES = 8
LEAST_PERSISTENCE = 0.6
LEAST_DETECTOR_SHARE = 0.5  # of the z that a detector's weight leads one to expect, less 2 for noise
MOST_LINE_SHARE = 0.5


def frequencies(model: Model, data: Spectrogram, p: Templates) -> np.ndarray:
    """The track of one template through every SFT, in Hz."""
    t, states = data.time - model.run.middle, data.states
    return np.asarray(p["f0"] + model.observed(p, direction(p), t, states.velocity, states.position, np) / data.tsft)


def diagnose(statistic: Statistic, p: Templates, lines: Sequence[Line]) -> pd.DataFrame:
    """A row per template.

    `persistence` is (Σz)² / (n Σz²) over n stretches of equal noise weight: near 1 for a steady signal, and
    near 1/n for a burst. `consistent` says that none of the three tests points to an artefact.
    """
    data = statistic.spectrogram
    rows = statistic.source[BLOCK // 2 :: BLOCK]
    order = np.argsort(data.time[rows], kind="stable")
    weight = np.add.reduceat(data.noise_weights, statistic.source[::BLOCK])[order]
    stretch = np.empty(len(rows), np.int64)
    stretch[order] = (np.cumsum(weight) - weight / 2) / weight.sum() * STRETCHES
    groups = [stretch == k for k in np.unique(stretch)] + [data.detector[rows] == k for k in np.unique(data.detector)]
    parts = statistic.score_parts(
        p, lambda blocks: np.stack([blocks[group].sum(axis=0, dtype=float) for group in groups])
    )
    in_time, by_detector = (Scores(sums) for sums in np.split(parts.sums, [len(np.unique(stretch))], axis=1))

    persistence = np.maximum(in_time.z.sum(axis=0), 0) ** 2 / (len(in_time.z) * (in_time.z**2).sum(axis=0))
    variance = by_detector.sums[3]
    expected = Scores(by_detector.sums.sum(axis=1)).z * np.sqrt(variance / variance.sum(axis=0))
    table = pd.DataFrame(
        {f"z_{data.detectors[k]}": z for k, z in zip(np.unique(data.detector), by_detector.z, strict=True)}
    )
    table["persistence"] = persistence
    table["lines"], table["line_share"] = _lines_crossed(statistic, p, lines)
    table["consistent"] = (
        (by_detector.z >= LEAST_DETECTOR_SHARE * expected - 2).all(axis=0)
        & (persistence >= LEAST_PERSISTENCE)
        & (table["line_share"] <= MOST_LINE_SHARE)
    )
    return table


def lines_within(data: Spectrogram, lines: Sequence[Line]) -> list[Line]:
    low, high = (data.first_bin + np.array([-0.5, data.power.shape[1] - 0.5])) / data.tsft
    return [line for line in lines if line.high >= low and line.low <= high and line.detector in data.detectors]


def _lines_crossed(statistic: Statistic, p: Templates, lines: Sequence[Line]) -> tuple[list[str], np.ndarray]:
    """For each template, the lines whose bins its track reads, and the share of its weight that lies in any."""
    data, count = statistic.spectrogram, len(p["f0"])
    lines, names, shares = lines_within(data, lines), [""] * count, np.zeros(count)
    if not lines:
        return names, shares
    covers: np.ndarray = np.zeros((len(lines), len(data.detectors), data.power.shape[1]), bool)
    for cover, line in zip(covers, lines, strict=True):
        low, high = (round(edge * data.tsft) - data.first_bin for edge in (line.low, line.high))
        cover[data.detectors.index(line.detector), max(low, 0) : high + 1] = True
    covers = covers.reshape(len(lines), -1)
    for k in range(count):
        one = take(p, [k])
        column = np.rint(frequencies(statistic.model, data, one) * data.tsft).astype(np.int64) - data.first_bin
        place = data.detector.astype(np.int64) * data.power.shape[1] + column
        visits = np.bincount(place, data.weights(one["alpha"][0], one["sin_delta"][0]), covers.shape[1])
        crossed = sorted(zip((covers * visits).sum(axis=1), lines, strict=True), key=lambda pair: -pair[0])
        names[k] = "; ".join(
            f"{line.detector} {(line.low + line.high) / 2:.4f} Hz {line.label} ({share:.1%})".replace("  ", " ")
            for share, line in crossed
            if share > 0
        )
        shares[k] = visits[covers.any(axis=0)].sum()
    return names, shares
