"""Join the follow-up's outcomes into a row for each distinct peak.

Several boxes, jobs or bands can lead to the same peak. Two outcomes are compared by the distance between their
frequency tracks, in *bins rms*: the root mean square of the difference over time.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.candidates.follow.confirmed import is_repeat, leaks_into
from cwtracks.candidates.follow.outcome import NOISE, VERDICTS, Outcome, table_of
from cwtracks.candidates.follow.space import ParameterSpace
from cwtracks.candidates.follow.tracks import TrackDistances
from cwtracks.models.epochs import SampleEpochs
from cwtracks.planning.band import Band
from cwtracks.store.outcomes import read_outcomes

SAME_PEAK = 0.25  # Within so many bins rms, two outcomes are one peak.
EPOCHS = 256  # the number of times at which a signal's track is compared with another
REACH_HZ = 2.0  # A signal explains nothing in a band that is further than this from its f0.
DRAWN = 60  # The report plots the follow-up of so many peaks of each verdict in a band.


@dataclass
class FollowedPeak:
    """A peak with its outcome, and the loudest of the search's boxes that led to it."""

    band: float  # the lower edge of that box's band, in Hz
    box: int
    z: float  # that box's z in the search
    boxes: int  # the number of boxes that led to the peak
    outcome: Outcome

    def absorb(self, other: "FollowedPeak") -> None:
        """Count the other peak's boxes as this one's. This peak keeps its own outcome."""
        self.boxes += other.boxes
        if other.z > self.z:
            self.band, self.box, self.z = other.band, other.box, other.z

    def belongs_to(self, low: float, high: float) -> bool:
        """Return whether the band [low, high) Hz holds the loudest box, or is next to it and holds the frequency."""
        frequency = self.outcome.source[0]  # The first of the fitted parameters is f0.
        is_neighbour = abs(low - self.band) < 1.5 * (high - low)  # The next band starts one width away.
        return bool(low == self.band or (is_neighbour and low <= frequency < high))


@dataclass(frozen=True)
class BandPeaks:
    """The peaks of one band. Only the signals stay as objects, since a campaign can have millions of the others."""

    signals: list[FollowedPeak]  # with the transients
    others: pd.DataFrame  # the `peak_table` of the peaks that were not confirmed
    sources: np.ndarray  # the fitted parameters of each of the `others`, as vectors
    # By their box, z at each coherence stage of the follow-up for the DRAWN loudest other peaks of each verdict.
    z_histories: dict[int, np.ndarray]
    boxes: int  # the number of boxes that were followed up
    n_unsearched: int  # the boxes that signals have won and may hide a star, since they were not searched again
    seconds: float  # the computing time of the follow-up


def read_peaks(band: Band, paths: Sequence[Path], ranked: dict[str, np.ndarray]) -> BandPeaks:
    """Read the files of a band's `follow` jobs, and merge the outcomes that lie on the same peak.

    `ranked` is the band's table of boxes, loudest first.
    """
    signals, others, seconds, n_boxes, n_unsearched = list[FollowedPeak](), list[FollowedPeak](), 0.0, 0, 0
    for job in map(read_outcomes, paths):
        seconds, n_unsearched = seconds + job.seconds, n_unsearched + job.n_unsearched
        n_boxes += int(job.boxes[: job.n_first].sum())
        z_in_search = [*ranked["z"][job.rank[: job.n_first]], *job.second_z]
        # Each job numbers its own signals, and an outcome's `owner` is such a number, or -1 if no signal explains it.
        # The first outcome with a number is the signal itself, which absorbs the later ones with that number.
        by_signal = dict[int, FollowedPeak]()
        for rank, z, boxes, outcome in zip(job.rank, z_in_search, job.boxes, job.outcomes, strict=True):
            peak = FollowedPeak(band.region.band[0], int(ranked["box"][rank]), float(z), int(boxes), outcome)
            if outcome.owner < 0:
                others.append(peak)
            elif by_signal.setdefault(outcome.owner, peak) is not peak:
                by_signal[outcome.owner].absorb(peak)
        signals += by_signal.values()
    space = ParameterSpace(band.region)
    tracks = TrackDistances(space.timing, SampleEpochs.nominal(band.region.model.run))
    # The peaks go in the order of the verdicts, and each kind from the loudest down.
    others.sort(key=lambda peak: (VERDICTS.index(peak.outcome.verdict), -peak.outcome.z))
    # The first peak of each group absorbs the rest. Signals come first, so that they absorb the candidates that reached
    # them before they were confirmed.
    peaks = signals + others
    sources = np.reshape([peak.outcome.source for peak in peaks], (-1, len(space.timing.names)))
    leaders = tracks.leaders(sources, within=SAME_PEAK)
    # `leaders[k]` is the index of the first peak in the group of peak k. Signals are never absorbed here.
    for k in range(len(signals), len(peaks)):
        if leaders[k] != k:
            peaks[leaders[k]].absorb(peaks[k])
    kept = [k for k in range(len(signals), len(peaks)) if leaders[k] == k]
    others = [peaks[k] for k in kept]
    by_verdict = groupby(others, lambda peak: peak.outcome.verdict)
    z_histories = {peak.box: peak.outcome.trail for _, each in by_verdict for peak in islice(each, DRAWN)}
    return BandPeaks(signals, peak_table(band, others), sources[kept], z_histories, n_boxes, n_unsearched, seconds)


def distinct_signals(band: Band, signals: Iterable[FollowedPeak]) -> list[FollowedPeak]:
    """Return a peak for each source: the signals and then the transients, each from the loudest down.

    Several jobs, or two bands, can each confirm the same source or a secondary maximum of it.
    """
    tracks, kept = _tracks(band), list[FollowedPeak]()
    for peak in sorted(signals, key=lambda peak: -peak.outcome.z):
        if owner := next((louder for louder in kept if is_repeat(tracks, louder.outcome, peak.outcome)), None):
            owner.absorb(peak)
        else:
            kept.append(replace(peak))  # a copy, since `absorb` changes it
    return sorted(kept, key=lambda peak: VERDICTS.index(peak.outcome.verdict))


def absorb_leakage(band: Band, peaks: BandPeaks, signals: Sequence[FollowedPeak]) -> pd.DataFrame:
    """Add to the `signals` the boxes of the artefacts and undecided peaks that they explain, and return the rest.

    A job knows only the signals that it has confirmed itself. A signal in the next band can still make its boxes loud.
    """
    tracks, table = _tracks(band), peaks.others
    is_kept, (low, high) = np.ones(len(table), bool), band.region.band
    for signal in (x for x in signals if low - REACH_HZ < x.outcome.source[0] < high + REACH_HZ):
        for k in np.flatnonzero(is_kept & (table["verdict"] != NOISE)):
            if leaks_into(tracks, signal.outcome, peaks.sources[k], table["z"].iat[k]):
                signal.boxes += int(table["boxes"].iat[k])
                is_kept[k] = False
    return table[is_kept]


def _tracks(band: Band) -> TrackDistances:
    return TrackDistances(ParameterSpace(band.region).timing, SampleEpochs.nominal(band.region.model.run, EPOCHS))


def peak_table(band: Band, peaks: Sequence[FollowedPeak]) -> pd.DataFrame:
    """Return a row for each peak: the columns of its outcome, and then those of its boxes."""
    table = table_of(ParameterSpace(band.region), band.data_summary.n_sfts.keys(), [peak.outcome for peak in peaks])
    dtypes = {"band": float, "box": np.int64, "z": float, "boxes": np.int64}
    columns = {name: np.array([getattr(peak, name) for peak in peaks], dtype) for name, dtype in dtypes.items()}
    return table.assign(**columns)
